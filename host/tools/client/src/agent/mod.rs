//! A client on real sockets: a [`Client`] over the edge's transactions.

mod digest;
pub mod keys;
pub mod setup;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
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

use crate::{Cancellation, Client, Indication, News, Protection};

/// How often to send REGISTER.
pub const REGISTRATION_INTERVAL: Duration = Duration::from_secs(300);
/// For a NOTIFY or a MESSAGE that the server sends after its 200.
pub const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(5);

/// What a MESSAGE has said.
pub enum Heard {
    /// Of an alert, or of a group's state.
    Indication(Indication),
    /// Of an ad hoc alert, or of an area.
    News(News),
}

/// One client, with its sockets. Each request's method returns at its final response, and fails unless that is a 2xx.
pub struct Agent {
    /// Its states.
    pub client: Client,
    /// For digest challenges.
    pub password: Option<String>,
    /// With this, it protects what it sends and verifies what it receives.
    pub protection: Option<Protection>,
    endpoint: Endpoint,
    heard: VecDeque<Heard>,
    /// None until a location configuration has come.
    configuration: Option<Option<Triggers>>,
    /// The body of the latest NOTIFY.
    status: Option<Presence>,
}

impl Agent {
    /// Listens at `address`, and sends everything to `sip.next_hop`.
    pub async fn start(client: Client, address: SocketAddr, sip: Sip) -> Result<Self> {
        let listen = vec![(Transport::Udp, address), (Transport::Tcp, address)];
        let endpoint =
            Endpoint::bind(&Sip { listen, contact: None, ..sip }, &Limits::default(), Default::default(), &[])?;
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
            Incoming::Outcomes(mut outcomes) => return outcomes.pop().map(|outcome| outcome.response),
            Incoming::Request { request, arrival, .. } => (request, arrival.transaction),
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
        self.endpoint.respond(&transaction, response);
        None
    }

    fn take(&mut self, mut request: Message) -> Result<u16> {
        if let Some(protection) = &self.protection {
            protection.open(&mut request)?;
        }
        match request.method().unwrap_or_default() {
            "MESSAGE" => match self.client.receive_news(&request)? {
                Some(News { topic: crate::Topic::Configuration(triggers), .. }) => self.configuration = Some(triggers),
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
        let public = self.client.identity.public.to_string();
        let unique = format!("{:016x}", System.random());
        let method = request.method().unwrap_or_default().to_owned();
        let uri = request.uri().unwrap_or_default().to_owned();
        if let Some(protection) = &self.protection
            && let Err(error) = protection.seal(&mut request, || System.random())
        {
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
            report_by: None,
            dialog: Some(dialog.clone()),
            copies: vec![RequestCopy {
                number: 0,
                uri: uri.clone(),
                destination: None,
                flow: None,
                insert: Vec::new(),
            }],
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
    pub async fn register(&mut self) -> Result<()> {
        let mut request =
            Message::request("REGISTER", &format!("sip:{}", self.client.identity.public.host().unwrap_or_default()));
        let seconds = 2 * REGISTRATION_INTERVAL.as_secs();
        request.headers = vec![
            header("Contact", format!("<{}>", self.endpoint.sip().contact())),
            header("Expires", seconds.to_string()),
        ];
        self.request(request).await?;
        Ok(())
    }

    /// Service authorisation, with the key if it has one. At a `[[binding]]`, that needs no token.
    pub async fn authorise(&mut self, token: Option<&str>) -> Result<()> {
        let mut request = token.map_or_else(|| self.client.publish_settings(), |token| self.client.authorise(token));
        if let Some(protection) = &self.protection {
            protection.add_upload(&mut request)?;
        }
        self.request(request).await?;
        Ok(())
    }

    /// Sends a request. Anything but a 2xx is an error.
    pub async fn request(&mut self, request: Message) -> Result<Response> {
        let response = self.exchange(request).await;
        self.require_2xx(&response)?;
        Ok(response)
    }

    fn require_2xx(&self, response: &Response) -> Result<()> {
        let server = self.endpoint.sip().next_hop.as_deref().unwrap_or_default();
        let causes: String = headers::warnings(&response.headers).iter().map(|cause| format!(": {cause}")).collect();
        match response.status {
            200..300 => Ok(()),
            408 | 503 if response.headers.is_empty() => bail!("no answer from {server}; is the server running?"),
            status => {
                bail!("{}", one_line(&format!("refused with {status} {}{causes}", response.reason)))
            }
        }
    }

    /// Activates a functional alias. An alert goes out even if its alias is refused.
    pub async fn activate(&mut self, alias: Option<&Uri>) {
        if let Some(alias) = alias
            && let Err(error) = self.request(self.client.activate(std::slice::from_ref(alias))).await
        {
            eprintln!("warning: alias {alias}: {error}");
        }
    }

    /// Raises an alert for a group or a user.
    pub async fn raise(&mut self, target: &Uri, position: Option<Position>, alias: Option<&Uri>) -> Result<()> {
        self.activate(alias).await;
        let request = self.client.raise(target, position, alias)?;
        let response = self.exchange(request).await;
        self.client.on_raise_response(response.status);
        self.require_2xx(&response)
    }

    /// Cancels one.
    pub async fn cancel(&mut self, target: &Uri, cancellation: &Cancellation) -> Result<()> {
        let request = self.client.cancel(target, cancellation)?;
        let response = self.exchange(request).await;
        self.client.on_cancel_response(target, response.status);
        self.require_2xx(&response)
    }

    /// Sends one of the client's requests about an ad hoc alert, and gives the alert's group.
    pub async fn ask_ad_hoc(&mut self, write: impl FnOnce(&mut Client) -> Message) -> Result<Uri> {
        let request = write(&mut self.client);
        let response = self.exchange(request).await;
        let mut message =
            Message { headers: response.headers.clone(), body: response.body.clone(), ..Message::request("", "") };
        let is_opened = self.protection.iter().all(|protection| protection.open(&mut message).is_ok());
        let body = Body::parse(&message.headers, &message.body).ok().filter(|_| is_opened).unwrap_or_default();
        let group = self.client.on_ad_hoc_response(response.status, &body);
        self.require_2xx(&response)?;
        group?.context("the server's answer names no group")
    }

    /// Sends a location report.
    pub async fn report(&mut self, position: Position) -> Result<()> {
        let response = self.exchange(self.client.report(position)).await;
        let hint = if response.status == 400 { "; does the configuration have [location]?" } else { "" };
        self.require_2xx(&response).map_err(|error| anyhow!("{error}{hint}"))
    }

    /// Returns once a location configuration has come.
    pub async fn await_configuration(&mut self) {
        while self.configuration.is_none() {
            self.step().await;
        }
    }

    /// In seconds. None unless the server has asked for reports.
    pub fn reporting_interval(&self) -> Option<u64> {
        let triggers = self.configuration??;
        Some(if self.client.in_emergency { triggers.emergency_seconds } else { triggers.seconds })
    }

    /// Makes these all the client's groups. A 200 says only that the PUBLISH was taken, so it subscribes for the result.
    pub async fn affiliate(&mut self, groups: &[Uri]) -> Result<()> {
        let response = self.request(self.client.affiliate(groups)).await?;
        let status = tokio::time::timeout(NOTIFICATION_TIMEOUT, self.status()).await;
        let status = status.context("the server sent no affiliation status")??;
        let own = status.tuples.iter().filter(|tuple| tuple.id == self.client.identity.client);
        let own: Vec<_> = own.flat_map(|tuple| &tuple.items).map(|item| item.id.as_str()).collect();
        if let Some(group) = groups.iter().find(|group| !own.contains(&group.as_str())) {
            let warning = headers::warnings(&response.headers).pop();
            let cause = warning.as_deref().unwrap_or("it does not exist, or the user is not a member");
            bail!("not affiliated to {group}: {cause}");
        }
        Ok(())
    }

    /// The user's affiliations and aliases, as the server has them.
    async fn status(&mut self) -> Result<Presence> {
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
    pub async fn hear(&mut self) -> Heard {
        loop {
            if let Some(indication) = self.heard.pop_front() {
                return indication;
            }
            self.step().await;
        }
    }
}
