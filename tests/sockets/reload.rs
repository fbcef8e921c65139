//! A reload does what it says, on every node.
