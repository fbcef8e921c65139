//! What a client makes of a notification: TS 24.379 12.1.1.3, and the receipts of 12.1.1.2.

use anyhow::Result;
use mcx_syntax::Uri;
use mcx_wire::location::{self, Position};
use mcx_wire::{Body, Field, Info};

use crate::{AlertState, Client};

/// Something to show the user.
#[derive(Clone, Debug, PartialEq)]
pub struct Indication {
    /// What has happened.
    pub kind: Kind,
    /// Whose alert it is, or who changed the group's state.
    pub user: Option<Uri>,
    /// None for an alert aimed at this user alone.
    pub group: Option<Uri>,
    /// The originator's mission critical organisation.
    pub organisation: Option<String>,
    /// The originator's functional alias.
    pub alias: Option<Uri>,
    /// Where the originator is.
    pub position: Option<Position>,
}

/// The kinds of [`Indication`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Step 1.
    Alert,
    /// Step 2.
    AlertCancelled,
    /// Step 3.
    Emergency,
    /// Step 4.
    EmergencyCancelled,
    /// Step 5.
    ImminentPeril,
    /// Step 6.
    ImminentPerilCancelled,
    /// The server has this client's request, and the alert stands.
    AlertReceipt,
    /// The server has carried out this client's cancellation.
    CancellationReceipt,
}

pub(crate) fn read(client: &mut Client, info: &Info, body: &Body) -> Result<Vec<Indication>> {
    let originated_by = info.uri(Field::OriginatedBy)?;
    let shown = Indication {
        kind: Kind::Alert,
        user: info.uri(Field::CallingUser)?,
        group: info.uri(Field::CallingGroup)?,
        organisation: info.text(Field::Organisation).map(str::to_owned),
        alias: info.uri(Field::FunctionalAlias)?,
        position: location::find(body, info.service).and_then(|part| Position::from_xml(&part.bytes)),
    };
    let show = |kind| Indication { kind, ..shown.clone() };
    let mut indications = Vec::new();
    match (info.flag(Field::Alert), info.flag(Field::AlertReceived) == Some(true)) {
        (Some(_), true) if info.text(Field::ClientId).is_some_and(|id| id != client.identity.client) => {
            return Ok(indications);
        }
        (Some(stands), true) => indications.push(show(take_receipt(client, stands))),
        (Some(true), false) => indications.push(show(Kind::Alert)),
        (Some(false), false) => {
            if originated_by.as_ref() == Some(&client.identity.user) {
                client.alert = AlertState::NoAlert;
            }
            // An emergency call without an alert says alert-ind false, and cancels nothing.
            if info.flag(Field::Emergency) != Some(true) {
                indications
                    .push(Indication { user: originated_by.or(shown.user.clone()), ..show(Kind::AlertCancelled) });
            }
        }
        (None, _) => {}
    }
    for (field, begun, ended) in [
        (Field::Emergency, Kind::Emergency, Kind::EmergencyCancelled),
        (Field::ImminentPeril, Kind::ImminentPeril, Kind::ImminentPerilCancelled),
    ] {
        if let Some(in_progress) = info.flag(field) {
            if let Some(group) = &shown.group {
                client.group_mut(group).told(field == Field::Emergency, in_progress);
            }
            indications.push(show(if in_progress { begun } else { ended }));
        }
    }
    Ok(indications)
}

fn take_receipt(client: &mut Client, stands: bool) -> Kind {
    if client.alert == AlertState::CancelPending {
        client.alert = if stands { AlertState::Initiated } else { AlertState::NoAlert };
        client.in_emergency &= stands;
    }
    if stands { Kind::AlertReceipt } else { Kind::CancellationReceipt }
}
