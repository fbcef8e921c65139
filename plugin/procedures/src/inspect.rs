//! Views of the state for operators.

use mcx_contract::inspect::{Affiliation, Alert, Recipient};
use mcx_wire::Field;

use crate::context::Context;
use crate::controlling::{roster, standing};
use crate::delivery::{Delivery, Leg, Progress, Route};

pub(crate) fn alerts(cx: &Context) -> Vec<Alert> {
    let view = |alert: standing::Alert| {
        let delivery = Delivery::load(cx, &alert.delivery_key())?;
        let info = delivery.word.notice.info();
        let owed = delivery.legs.iter().filter(|leg| leg.receipt.is_none() && leg.progress != Progress::Excused);
        Some(Alert {
            service: alert.service.to_string(),
            group: alert.is_for_group.then(|| alert.target.to_string()),
            user: alert.user.to_string(),
            raised: alert.raised,
            organisation: info.text(Field::Organisation).map(str::to_owned),
            alias: info.text(Field::FunctionalAlias).map(str::to_owned),
            position: delivery.word.notice.position(),
            recipients: owed.map(recipient).collect(),
        })
    };
    standing::Alert::all(cx).into_iter().filter_map(view).collect()
}

pub(crate) fn affiliations(cx: &Context) -> Vec<Affiliation> {
    let all: Vec<_> = roster::all(cx).collect();
    let view = |records: &[(mcx_wire::Service, mcx_syntax::Uri, mcx_syntax::Uri)]| Affiliation {
        service: records[0].0.to_string(),
        group: records[0].1.to_string(),
        users: records.iter().map(|(.., user)| user.to_string()).collect(),
    };
    all.chunk_by(|one, other| (one.0, &one.1) == (other.0, &other.1)).map(view).collect()
}

fn recipient(leg: &Leg) -> Recipient {
    let waiting = match (leg.progress, &leg.route, leg.status) {
        (Progress::Told | Progress::Excused, ..) => None,
        (Progress::Queued(_), ..) => Some("in the LMR queue".into()),
        (_, None, _) => Some("no binding".into()),
        (Progress::Refused, _, Some(status)) => Some(format!("refused with {status}")),
        (_, _, None | Some(408)) => Some("no answer".into()),
        (_, _, Some(status)) => Some(format!("failed with {status}")),
    };
    let address = leg.route.as_ref().map(|route| match route {
        Route::Sip { uri, .. } => uri.to_string(),
        Route::Radio => "LMR".into(),
    });
    Recipient { user: leg.user.to_string(), address, attempts: leg.attempts, waiting }
}
