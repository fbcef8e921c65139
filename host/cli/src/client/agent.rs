//! A client on real sockets: the states of `mcx-client` over the edge's transactions.

use std::collections::VecDeque;
use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow, bail};
use mcx_client::{Cancellation, Client, News, Protection};
use mcx_edge::{Endpoint, Incoming};
use mcx_host::config::{Limits, Sip, Transport};
use mcx_host::sip::bare_response;
use mcx_host::wit::{Dialog, Outgoing, RequestCopy, Response};
use mcx_host::{Environment, System};
use mcx_protection::Fault;
use mcx_syntax::text::one_line;
use mcx_syntax::uri::SipUri;
use mcx_syntax::{Message, Uri, header};
use mcx_wire::info::Encrypted;
use mcx_wire::location::{Position, Triggers};
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Body, headers};

use super::digest;
use super::heard::Heard;

pub(crate) const REGISTRATION_INTERVAL: std::time::Duration = std::time::Duration::from_secs(300);

pub(crate) struct Agent {
    pub(crate) client: Client,
    pub(crate) password: Option<String>,
    pub(crate) protection: Option<Protection>,
    endpoint: Endpoint,
    heard: VecDeque<Heard>,
    /// None until a location configuration has come.
    configuration: Option<Option<Triggers>>,
    /// The body of the latest NOTIFY.
    status: Option<Presence>,
}

impl Agent {
    /// Listens at `address`, and sends everything to `sip.next_hop`.
    pub(crate) async fn start(client: Client, address: SocketAddr, sip: Sip) -> Result<Self> {
        let listen = vec![(Transport::Udp, address), (Transport::Tcp, address)];
        let endpoint = Endpoint::bind(&Sip { listen, contact: None, ..sip }, &Limits::default()).await?;
        Ok(Self {
            client,
            password: None,
            protection: None,
            endpoint,
            heard: VecDeque::new(),
            configuration: None,
            status: None,
        })
    }

    /// Takes one request or outcome.
    async fn step(&mut self) -> Option<Response> {
        let (request, transaction) = match self.endpoint.next().await {
            Incoming::Outcome { outcome, .. } => return Some(outcome.response),
            Incoming::Request { request, transaction, .. } => (request, transaction),
        };
        let message =
            Message { headers: request.headers, body: request.body, ..Message::request(&request.method, &request.uri) };
        let response = self.take(message).map(bare_response).unwrap_or_else(|error| {
            let (status, cause) = match error.downcast_ref::<Fault>() {
                Some(fault) => (403, fault.warning().into()),
                None if error.is::<Encrypted>() => (403, headers::CANNOT_DECRYPT.into()),
                None => (400, format!("{error:#}")),
            };
            eprintln!("warning: a {} is refused: {}", request.method, one_line(&format!("{error:#}")));
            Response { headers: vec![headers::warning("client", &cause)], ..bare_response(status) }
        });
        self.endpoint.answer(&transaction, response);
        None
    }

    fn take(&mut self, mut request: Message) -> Result<u16> {
        self.protection.iter().try_for_each(|protection| protection.open(&mut request))?;
        match request.method().unwrap_or_default() {
            "MESSAGE" => match self.client.receive_news(&request)? {
                Some(News { topic: mcx_client::Topic::Configuration(triggers), .. }) => {
                    self.configuration = Some(triggers)
                }
                Some(news) => self.heard.push_back(Heard::News(news)),
                None => self.heard.extend(self.client.receive(&request)?.into_iter().map(Heard::Indication)),
            },
            "NOTIFY" => {
                let body = Body::parse(&request.headers, &request.body)?;
                self.status = body
                    .part(pidf::MEDIA_TYPE)
                    .map(|part| Presence::parse(&part.bytes, Topic::UserAffiliations))
                    .transpose()?;
            }
            // It has no media. The server follows a declined call with a MESSAGE.
            "INVITE" => return Ok(488),
            "OPTIONS" => {}
            _ => return Ok(405),
        }
        Ok(200)
    }

    /// Sends a request, and once more if it is challenged.
    async fn exchange(&mut self, mut request: Message) -> Response {
        let (public, unique) = (self.client.identity.public.to_string(), format!("{:016x}", System.random()));
        let (method, uri) =
            (request.method().unwrap_or_default().to_owned(), request.uri().unwrap_or_default().to_owned());
        if let Some(Err(error)) = self.protection.as_ref().map(|it| it.seal(&mut request, || System.random())) {
            return Response { headers: vec![headers::warning("client", &format!("{error:#}"))], ..bare_response(400) };
        }
        // In a lab no SIP core stands between, to assert it. A core replaces it.
        request.headers.push(header("P-Asserted-Identity", format!("<{public}>")));
        let to_uri = if method == "REGISTER" { public.clone() } else { uri.clone() };
        let dialog = Dialog { call_id: unique.clone(), from_tag: unique.clone(), to_uri, to_tag: None, sequence: 1 };
        let mut outgoing = Outgoing {
            token: String::new(),
            method: method.clone(),
            sender: public.clone(),
            headers: request.headers,
            body: request.body,
            insert_at: 0,
            awaited: true,
            dialog: Some(dialog.clone()),
            copies: vec![RequestCopy { number: 0, uri: uri.clone(), destination: None, insert: Vec::new() }],
        };
        let response = self.transact(outgoing.clone()).await;
        let name = SipUri::split(&public).and_then(|uri| uri.user).unwrap_or_default();
        let meet = |password: &String| digest::credentials(&response, [name, password], [&method, &uri], &unique);
        let Some(credentials) = self.password.as_ref().and_then(meet) else { return response };
        outgoing.headers.push(credentials);
        self.transact(Outgoing { dialog: Some(Dialog { sequence: 2, ..dialog }), ..outgoing }).await
    }

    async fn transact(&mut self, outgoing: Outgoing) -> Response {
        self.endpoint.send(outgoing);
        loop {
            if let Some(response) = self.step().await {
                return response;
            }
        }
    }

    /// Tells a registrar where the client is, for twice [`REGISTRATION_INTERVAL`].
    pub(crate) async fn register(&mut self) -> Result<()> {
        let mut request =
            Message::request("REGISTER", &format!("sip:{}", self.client.identity.public.host().unwrap_or_default()));
        let seconds = 2 * REGISTRATION_INTERVAL.as_secs();
        request.headers = vec![
            header("Contact", format!("<{}>", self.endpoint.sip().contact())),
            header("Expires", seconds.to_string()),
        ];
        self.request(request).await.map(drop)
    }

    /// Service authorisation, with the key if it has one. At a `[[binding]]`, that needs no token.
    pub(crate) async fn authorise(&mut self, token: Option<&str>) -> Result<()> {
        let mut request = token.map_or_else(|| self.client.publish_settings(), |token| self.client.authorise(token));
        self.protection.iter().try_for_each(|protection| protection.add_upload(&mut request))?;
        self.request(request).await.map(drop)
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
                bail!("{}", one_line(&format!("refused with {status} {}{causes}", response.reason)))
            }
        }
    }

    /// An alert goes out even if its alias is refused.
    pub(crate) async fn activate(&mut self, alias: Option<&Uri>) {
        if let Some(alias) = alias {
            let activated = self.request(self.client.activate(std::slice::from_ref(alias))).await;
            activated.err().into_iter().for_each(|error| eprintln!("warning: alias {alias}: {error}"));
        }
    }

    pub(crate) async fn raise(&mut self, target: &Uri, position: Option<Position>, alias: Option<&Uri>) -> Result<()> {
        self.activate(alias).await;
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

    /// Sends one of the client's requests about an ad hoc alert, and gives the alert's group.
    pub(crate) async fn ask_ad_hoc(&mut self, write: impl FnOnce(&mut Client) -> Message) -> Result<Uri> {
        let request = write(&mut self.client);
        let response = self.exchange(request).await;
        let mut answer =
            Message { headers: response.headers.clone(), body: response.body.clone(), ..Message::request("", "") };
        let is_opened = self.protection.iter().all(|protection| protection.open(&mut answer).is_ok());
        let body = Body::parse(&answer.headers, &answer.body).ok().filter(|_| is_opened).unwrap_or_default();
        let group = self.client.ad_hoc_answered(response.status, &body);
        self.accepted(response)?;
        group?.context("the server's answer names no group")
    }

    pub(crate) async fn report(&mut self, position: Position) -> Result<()> {
        let response = self.exchange(self.client.report(position)).await;
        let hint = if response.status == 400 { "; does the configuration have [location]?" } else { "" };
        self.accepted(response).map(drop).map_err(|error| anyhow!("{error}{hint}"))
    }

    pub(crate) async fn await_configuration(&mut self) {
        while self.configuration.is_none() {
            self.step().await;
        }
    }

    /// In seconds. None unless the server has asked for reports.
    pub(crate) fn reporting_interval(&self) -> Option<u64> {
        let triggers = self.configuration??;
        Some(if self.client.in_emergency { triggers.emergency_seconds } else { triggers.seconds })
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
    pub(crate) async fn hear(&mut self) -> Heard {
        loop {
            if let Some(indication) = self.heard.pop_front() {
                return indication;
            }
            self.step().await;
        }
    }
}
