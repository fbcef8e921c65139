//! The files of the operators' console.
