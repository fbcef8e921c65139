//! The participating function, which serves users. The IWF's participating role (TS 29.582, X.1) is the same code.

pub(crate) mod ad_hoc;
pub(crate) mod alert;
pub(crate) mod authorisation;
pub(crate) mod forward;
pub(crate) mod implicit;
pub(crate) mod location;
mod n2;
pub(crate) mod owner;
pub(crate) mod phones;
pub(crate) mod publish;
pub(crate) mod registration;
pub(crate) mod reported;
pub(crate) mod terminating;
