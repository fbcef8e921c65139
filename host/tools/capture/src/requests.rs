//! Lists each request once, with the final response that the capture shows for it.

use std::collections::HashMap;

use mcx_syntax::Message;
use mcx_syntax::header::{self, Headers};

use crate::Request;
use crate::framing::Found;
use crate::packet_info::Route;

/// The top Via's branch, Call-ID and CSeq, which a request shares with its retransmissions and its responses.
type Transaction = (String, String, String);

fn transaction(message: &Message) -> Option<Transaction> {
    let via = message.headers.items("Via").into_iter().next().unwrap_or_default();
    let branch = header::parameter(&via, "branch").unwrap_or_default().to_owned();
    Some((branch, message.headers.value("Call-ID")?.into_owned(), message.headers.value("CSeq")?.into_owned()))
}

pub(crate) fn list(mut found: Vec<Found>) -> Vec<Request> {
    found.sort_by_key(|each| each.seen.place);
    let mut requests = Vec::<Request>::new();
    let mut by_content = HashMap::<(Route, Vec<u8>), usize>::new();
    let mut by_transaction = HashMap::<(Route, Transaction), usize>::new();
    for Found { seen, is_request, message, head, doubts } in found {
        let transaction = message.as_ref().ok().or(head.as_ref()).and_then(transaction);
        if !is_request {
            let key = transaction.map(|transaction| ((seen.destination, seen.source), transaction));
            let status = message.ok().or(head).and_then(|response| response.status()).filter(|status| *status >= 200);
            if let Some(&index) = key.and_then(|key| by_transaction.get(&key)) {
                requests[index].final_status = requests[index].final_status.or(status);
            }
            continue;
        }
        let content = message.as_ref().ok().map(|message| (seen.route(), message.to_bytes()));
        let transaction = transaction.map(|transaction| (seen.route(), transaction));
        let request = Request { seen, message, copies: 1, final_status: None, doubts };
        // Two whole requests that differ are two, even in one transaction: people edit copies to compare them.
        let is_flawed = |request: &Request| request.message.is_err();
        let same_content = content.as_ref().and_then(|key| by_content.get(key));
        let same_transaction = transaction.as_ref().and_then(|key| by_transaction.get(key));
        let earlier =
            same_content.or(same_transaction.filter(|&&index| is_flawed(&requests[index]) || is_flawed(&request)));
        let index = earlier.copied().unwrap_or(requests.len());
        match requests.get_mut(index) {
            Some(earlier) if is_flawed(earlier) && !is_flawed(&request) => {
                *earlier = Request { copies: earlier.copies + 1, final_status: earlier.final_status, ..request }
            }
            Some(earlier) => earlier.copies += 1,
            None => requests.push(request),
        }
        by_content.extend(content.map(|key| (key, index)));
        by_transaction.extend(transaction.map(|key| (key, index)));
    }
    requests
}
