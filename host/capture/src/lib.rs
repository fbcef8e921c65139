//! Reads SIP requests from captures as people take them.
