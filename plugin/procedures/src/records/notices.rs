//! What the host may pass on to other systems.

use mcx_contract::alerts::{self, Cancellation};
use mcx_syntax::Uri;

use super::audit::Operator;
use super::refusals::Refusal;
use super::subject::Subject;
use super::views;
use crate::event::Context;

pub(crate) enum Notice<'a> {
    Raised {
        alert: &'a Subject,
        is_repeat: bool,
    },
    Acknowledged(&'a Subject),
    /// With the alert as it stood.
    Cancelled(&'a Subject, Canceller),
    Refused(Refusal),
    /// An ad hoc alert has new criteria.
    Modified(&'a Subject),
}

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

pub(crate) fn give(cx: &Context, notice: &Notice) {
    if cx.host.wants_notices()
        && let Some(notice) = view(cx, notice)
    {
        cx.notify(notice);
    }
}

fn view(cx: &Context, notice: &Notice) -> Option<alerts::Notice> {
    Some(match notice {
        Notice::Raised { alert, is_repeat } => alerts::Notice::Raised((views::alert(cx, alert)?, *is_repeat)),
        Notice::Acknowledged(alert) => alerts::Notice::Acknowledged(views::alert(cx, alert)?),
        Notice::Modified(alert) => alerts::Notice::Modified(views::alert(cx, alert)?),
        Notice::Cancelled(alert, canceller) => {
            let (by, is_by_operator, reason) = match canceller {
                Canceller::User(user) => (user.to_string(), false, None),
                Canceller::Operator(operator) => (operator.name.clone(), true, operator.reason.clone()),
            };
            alerts::Notice::Cancelled(Cancellation { alert: views::alert(cx, alert)?, by, is_by_operator, reason })
        }
        Notice::Refused(refusal) => alerts::Notice::Refused(views::refusal(refusal.clone())),
    })
}
