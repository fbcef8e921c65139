//! What the host may pass on to other systems. A notice is no state: it has expired when it is written.

use mcx_syntax::Uri;
use serde::{Deserialize, Serialize};

use super::audit::Operator;
use super::refusals::Refusal;
use super::subject::Subject;
use crate::event::Context;

/// It is written with references, and read with values.
#[derive(Serialize, Deserialize)]
pub(crate) enum Notice<S = Subject> {
    Raised {
        alert: S,
        is_repeat: bool,
    },
    Acknowledged(S),
    /// With the alert as it stood.
    Cancelled(S, Canceller),
    Refused(Refusal),
    /// An ad hoc alert has new criteria.
    Modified(S),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Canceller {
    User(Uri),
    Operator(Operator),
}

impl std::fmt::Display for Canceller {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::User(user) => user.fmt(formatter),
            Self::Operator(operator) => write!(formatter, "operator {}", operator.name),
        }
    }
}

pub(crate) fn give(cx: &Context, notice: &Notice<&Subject>) {
    cx.put_until(&format!("notice {}", cx.unique()), notice, Some(cx.now));
}
