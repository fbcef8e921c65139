//! A client on real sockets: the states of `mcx-client` over the edge's transactions.

use std::collections::VecDeque;
use std::net::SocketAddr;

use anyhow::{Result, bail};
use mcx_client::{Cancellation, Client, Indication};
use mcx_edge::{Endpoint, Incoming};
use mcx_host::config::{Limits, Sip, Transport};
use mcx_host::sip::bare_response;
use mcx_host::wit::{Outgoing, RequestCopy, Response};
use mcx_syntax::{Message, Uri, header};
use mcx_wire::location::Position;
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Body, headers};

pub(crate) struct Agent {
    pub(crate) client: Client,
    endpoint: Endpoint,
    heard: VecDeque<Indication>,
    /// The body of the latest NOTIFY.
    status: Option<Presence>,
}

impl Agent {
    /// Listens at `address`, and sends everything to `sip.next_hop`.
    pub(crate) async fn start(client: Client, address: SocketAddr, sip: Sip) -> Result<Self> {
        let listen = vec![(Transport::Udp, address), (Transport::Tcp, address)];
        let endpoint = Endpoint::bind(&Sip { listen, contact: None, ..sip }, &Limits::default()).await?;
        Ok(Self { client, endpoint, heard: VecDeque::new(), status: None })
    }

    /// Takes one request or outcome.
    async fn step(&mut self) -> Option<Response> {
        let (request, transaction) = match self.endpoint.next().await {
            Incoming::Outcome { outcome, .. } => return Some(outcome.response),
            Incoming::Request { request, transaction, .. } => (request, transaction),
        };
        let message =
            Message { headers: request.headers, body: request.body, ..Message::request(&request.method, &request.uri) };
        let response = match self.take(&message) {
            Ok(status) => bare_response(status),
            Err(error) => {
                Response { headers: vec![headers::warning("client", &format!("{error:#}"))], ..bare_response(400) }
            }
        };
        self.endpoint.answer(&transaction, response);
        None
    }

    fn take(&mut self, request: &Message) -> Result<u16> {
        match request.method().unwrap_or_default() {
            "MESSAGE" => self.heard.extend(self.client.receive(request)?),
            "NOTIFY" => {
                let body = Body::parse(&request.headers, &request.body)?;
                self.status = body
                    .part(pidf::MEDIA_TYPE)
                    .map(|part| Presence::parse(part.bytes, Topic::UserAffiliations))
                    .transpose()?;
            }
            // It has no media. The server follows a declined call with a MESSAGE.
            "INVITE" => return Ok(488),
            "OPTIONS" => {}
            _ => return Ok(405),
        }
        Ok(200)
    }

    async fn exchange(&mut self, request: Message) -> Response {
        let sender = self.client.identity.public.to_string();
        let copy = RequestCopy {
            number: 0,
            uri: request.uri().unwrap_or_default().to_owned(),
            destination: None,
            insert: Vec::new(),
        };
        let method = request.method().unwrap_or_default().to_owned();
        let Message { mut headers, body, .. } = request;
        // In a lab no SIP core stands between, to assert it. A core replaces it.
        headers.push(header("P-Asserted-Identity", format!("<{sender}>")));
        let outgoing = Outgoing {
            token: String::new(),
            method,
            sender,
            headers,
            body,
            insert_at: 0,
            awaited: true,
            dialog: None,
            copies: vec![copy],
        };
        self.endpoint.send(outgoing);
        loop {
            if let Some(response) = self.step().await {
                return response;
            }
        }
    }

    /// Sends a request. Anything but a 2xx is an error.
    pub(crate) async fn request(&mut self, request: Message) -> Result<Response> {
        let response = self.exchange(request).await;
        self.accepted(response)
    }

    fn accepted(&self, response: Response) -> Result<Response> {
        let server = self.endpoint.sip().next_hop.as_deref().unwrap_or_default();
        let causes: String = headers::warnings(&response.headers).iter().map(|cause| format!(": {cause}")).collect();
        match response.status {
            200..300 => Ok(response),
            408 | 503 if response.headers.is_empty() => bail!("no answer from {server}; is the server running?"),
            status => {
                bail!("{}", mcx_syntax::text::one_line(&format!("refused with {status} {}{causes}", response.reason)))
            }
        }
    }

    pub(crate) async fn raise(&mut self, target: &Uri, position: Option<Position>, alias: Option<&Uri>) -> Result<()> {
        if let Some(alias) = alias {
            // An alert goes out even if its alias is refused.
            let activated = self.request(self.client.activate(std::slice::from_ref(alias))).await;
            activated.err().into_iter().for_each(|error| eprintln!("warning: alias {alias}: {error}"));
        }
        let request = self.client.raise(target, position, alias)?;
        let response = self.exchange(request).await;
        self.client.raise_answered(response.status);
        self.accepted(response).map(drop)
    }

    pub(crate) async fn cancel(&mut self, target: &Uri, cancellation: &Cancellation) -> Result<()> {
        let request = self.client.cancel(target, cancellation)?;
        let response = self.exchange(request).await;
        self.client.cancel_answered(target, response.status);
        self.accepted(response).map(drop)
    }

    /// The user's affiliations and aliases, as the server has them.
    pub(crate) async fn status(&mut self) -> Result<Presence> {
        self.status = None;
        self.request(self.client.fetch_status(&self.endpoint.sip().contact())).await?;
        loop {
            if let Some(status) = self.status.take() {
                return Ok(status);
            }
            self.step().await;
        }
    }

    /// The next thing to show the user. It is safe to cancel.
    pub(crate) async fn hear(&mut self) -> Indication {
        loop {
            if let Some(indication) = self.heard.pop_front() {
                return indication;
            }
            self.step().await;
        }
    }
}
