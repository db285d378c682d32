//! A process's place on a node: the control connection, and the rule for when to give up.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::endpoint::{Endpoint, unexpected};
use crate::odrp::Refusal;
use crate::wire::{Answer, Attach, Control, Identity, Intent, Peer, Terms, Ticket};
use far_config::NodeUrl;
use far_store::children::{ChildWatch, LivenessPipe};
use far_store::connection::{Connection, Limit};
use far_store::stopwatch::Stopwatch;
use far_store::{Completion, Inheritance, Request, StoreError, SwapAddr};

/// How long housekeeping waits for a node, since its thread has other work.
const BRIEFLY: Duration = Duration::from_millis(500);

#[derive(Default)]
struct ControlLine {
    connection: Option<Connection>,
    /// How many requests the node has yet to answer.
    owed: usize,
    /// Runs while a probe is unanswered.
    probed: Option<Stopwatch>,
}

impl ControlLine {
    fn send(&mut self, request: &Control) -> io::Result<()> {
        self.owed += 1;
        self.connection.as_ref().ok_or(ErrorKind::NotConnected)?.send(request)
    }

    /// Takes in the answers that have come or, with `wait`, all that are owed.
    fn settle(&mut self, wait: bool) -> io::Result<()> {
        let connection = self.connection.as_ref().ok_or(ErrorKind::NotConnected)?;
        let mut answers = [0; 16];
        loop {
            let count = match wait && self.owed > 0 {
                true => Some(connection.read(&mut answers)?),
                false => connection.try_read(&mut answers)?,
            };
            let Some(count) = count else { return Ok(()) };
            self.owed = self.owed.checked_sub(count).ok_or_else(unexpected)?;
            self.probed = None;
        }
    }
}

pub(super) struct Session {
    pub endpoint: Endpoint,
    pub terms: Terms,
    control: Mutex<ControlLine>,
    /// Why we gave up on the node. It is for good: requests of unknown fate may yet take effect.
    lost: Arc<OnceLock<String>>,
    /// A fork went unanswered, so the node may yet freeze our table.
    fork_in_doubt: AtomicBool,
    channels: AtomicU32,
    children: Mutex<ChildWatch<Ticket>>,
    /// By which our parent sees that we live.
    liveness: Option<OwnedFd>,
}

impl Session {
    /// Also returns the pool's file, from a node that shares it.
    pub(super) fn open(mut endpoint: Endpoint) -> Result<(Self, Option<OwnedFd>), StoreError> {
        let name = std::fs::read("/proc/self/comm").unwrap_or_default();
        let program = String::from_utf8_lossy(name.trim_ascii_end()).into_owned();
        let identity = Identity { program, pid: std::process::id(), mode: endpoint.mode() };
        let (connection, Answer::Client(terms)) =
            endpoint.first_contact(&Intent::Open(identity))?
        else {
            return Err(endpoint.unusable(&unexpected()));
        };
        let file = matches!(endpoint.url, NodeUrl::Shm(_)).then(|| connection.receive_descriptor());
        let file = file.transpose().map_err(|error| endpoint.unusable(&error))?;
        Ok((Self::new(endpoint, terms, connection), file))
    }

    fn new(endpoint: Endpoint, terms: Terms, mut connection: Connection) -> Self {
        let lost = Arc::<OnceLock<String>>::default();
        connection.limit = Limit::Silence(endpoint.timeout, lost.clone());
        let control = ControlLine { connection: Some(connection), ..ControlLine::default() }.into();
        Self {
            endpoint,
            terms,
            control,
            lost,
            fork_in_doubt: AtomicBool::new(false),
            channels: AtomicU32::new(1),
            children: Mutex::default(),
            liveness: None,
        }
    }

    pub(super) fn next_channel(&self) -> u32 {
        self.channels.fetch_add(1, Ordering::Relaxed)
    }

    fn limit(&self, silence: Duration) -> Limit {
        Limit::Silence(silence, self.lost.clone())
    }

    /// Opens the connection of a channel. Also returns the node's queue pair, if one was offered.
    pub(super) fn attach(&self, attach: Attach) -> io::Result<(Connection, Option<Peer>)> {
        match self.connect(&Intent::Attach(attach))? {
            (connection, Answer::Attached(peer)) => Ok((connection, peer)),
            _ => Err(unexpected()),
        }
    }

    /// This machine's address, as the route to the node has it.
    #[cfg(feature = "verbs")]
    pub(super) fn local_address(&self) -> io::Result<std::net::IpAddr> {
        let line = self.control.lock().unwrap();
        let address =
            line.connection.as_ref().ok_or(ErrorKind::NotConnected)?.socket().local_addr()?;
        Ok(address.as_socket().ok_or(ErrorKind::AddrNotAvailable)?.ip())
    }

    fn connect(&self, intent: &Intent) -> io::Result<(Connection, Answer)> {
        self.endpoint.connect(intent, self.limit(self.endpoint.timeout))
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.lost.get().map_or(Ok(()), |reason| Err(StoreError::Lost(reason.clone())))
    }

    /// Fails unless a pool that is mapped may still be used, as it may even once its node is lost.
    pub(super) fn check_pool(&self) -> Result<(), StoreError> {
        if self.fork_in_doubt.load(Ordering::Relaxed) { self.check() } else { Ok(()) }
    }

    /// The error of one request. While the pool can be used, the pages are not lost with the node.
    fn of_request(&self, error: StoreError) -> StoreError {
        let keeps_pages = matches!(self.endpoint.url, NodeUrl::Shm(_)) && self.check_pool().is_ok();
        match error {
            StoreError::Lost(reason) if keeps_pages => StoreError::Failed(reason),
            error => error,
        }
    }

    /// Has the node carry out a request, and waits until it has.
    fn ask(&self, request: &Control) -> Result<(), StoreError> {
        let answered = self.persist(|| {
            self.on_control(&mut self.control.lock().unwrap(), self.endpoint.timeout, |line| {
                line.send(request).and_then(|()| line.settle(true))
            })
        });
        answered.map_err(|error| self.of_request(error))
    }

    fn lose(&self, error: &io::Error) -> StoreError {
        let Endpoint { url, timeout, .. } = &self.endpoint;
        let reason = self.lost.get_or_init(|| match error.kind() {
            ErrorKind::TimedOut => {
                format!("lost the node {url}: no answer for {timeout:?} (--timeout)")
            }
            _ => format!("lost the node {url}: {error}"),
        });
        StoreError::Lost(reason.clone())
    }

    /// Repeats `attempt`, which reconnects, for as long as the node may still have our pages.
    pub(super) fn persist<T>(
        &self,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let mut broken = None;
        loop {
            self.check()?;
            let error = match attempt() {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let hopeless =
                matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::PermissionDenied);
            let timeout = self.endpoint.timeout.min(self.terms.grace);
            if hopeless || !broken.get_or_insert_with(Stopwatch::start).pause_within(timeout) {
                return Err(self.lose(&error));
            }
            // Whatever broke this connection may have broken that one, and the grace period runs.
            self.maintain();
        }
    }

    pub(super) fn refused(&self, refusal: Refusal) -> StoreError {
        let url = &self.endpoint.url;
        match refusal {
            Refusal::Full => StoreError::Full(url.to_string()),
            Refusal::OverQuota => StoreError::Full(format!("{url}, as far as its --quota goes,")),
            _ => StoreError::Failed(format!("the node {url} refused a request: {refusal}")),
        }
    }

    /// Runs `work` on the control connection, which is replaced first if it has broken.
    fn on_control(
        &self,
        line: &mut ControlLine,
        silence: Duration,
        work: impl FnOnce(&mut ControlLine) -> io::Result<()>,
    ) -> io::Result<()> {
        if line.settle(false).is_err() {
            line.connection = None;
            let (mut connection, _) =
                self.endpoint.connect(&Intent::Resume(self.terms.ticket), self.limit(silence))?;
            connection.limit = self.limit(self.endpoint.timeout);
            *line = ControlLine { connection: Some(connection), ..ControlLine::default() };
        }
        work(line)
    }

    /// Mends the control connection, or closes it if we have given up, so that the node lets go.
    pub(super) fn maintain(&self) {
        let Ok(mut line) = self.control.try_lock() else { return };
        if self.check().is_err() {
            // A shm: channel may still be at work in the pool, so that one stays until we exit.
            if let (Some(connection), false) =
                (&line.connection, matches!(self.endpoint.url, NodeUrl::Shm(_)))
            {
                let _ = connection.socket().shutdown(Shutdown::Both);
            }
        } else if let Err(error) =
            self.on_control(&mut line, BRIEFLY, |line| self.report_deaths(line))
            && error.kind() == ErrorKind::PermissionDenied
        {
            self.lose(&error);
        }
    }

    fn report_deaths(&self, line: &mut ControlLine) -> io::Result<()> {
        let exited = self.children.lock().unwrap().exited();
        exited.into_iter().try_for_each(|child| line.send(&Control::Exited(child)))
    }

    /// Keeps a question outstanding, and gives up on a node that leaves it so for too long.
    pub(super) fn probe(&self) -> Result<(), StoreError> {
        self.check()?;
        let Ok(mut line) = self.control.try_lock() else { return Ok(()) };
        let connected = line.settle(false).is_ok();
        if connected && line.owed == 0 {
            // If this fails, no answer comes.
            let _ = line.send(&Control::Ping);
        }
        match line.probed.get_or_insert_with(Stopwatch::start).elapsed() < self.endpoint.timeout {
            true => Ok(()),
            false => Err(self.lose(&ErrorKind::TimedOut.into())),
        }
    }

    /// Has the node carry out a batch's invalidates of frozen slots, which no chain can.
    pub(super) fn release_frozen(
        &self,
        batch: &[Request<'_>],
        report: &mut dyn FnMut(Completion<'_>),
    ) {
        let frozen = batch.iter().enumerate().filter_map(|(index, request)| match request {
            Request::Invalidate(SwapAddr { slot, frozen: true }) => Some((index, slot.0)),
            _ => None,
        });
        for part in Vec::from_iter(frozen).chunks(Control::MAX_SLOTS) {
            let request = Control::Release(part.iter().map(|&(_, slot)| slot).collect());
            if let Err(error) = &self.ask(&request) {
                part.iter().for_each(|&(index, _)| report(Completion::Failed { index, error }));
            }
        }
    }

    /// Opens the control connection of a child. If that never runs, its closing frees the snapshot.
    pub(super) fn fork(&self) -> Result<Inheritance, StoreError> {
        if let NodeUrl::Shm(_) = self.endpoint.url {
            // A node that is silent already is given up without leaving the pool in doubt.
            self.ask(&Control::Ping)?;
        }
        let (intent, liveness) = (Intent::Fork(self.terms.ticket), LivenessPipe::new()?);
        let forked = self.persist(|| match self.connect(&intent) {
            Ok((connection, Answer::Client(terms))) => Ok(Ok((connection, terms))),
            Ok(_) => Err(unexpected()),
            // The node has frozen nothing, and still serves the parent.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Err(error)),
            Err(error) => {
                self.fork_in_doubt.fetch_or(error.kind() == ErrorKind::TimedOut, Ordering::Relaxed);
                Err(error)
            }
        });
        let forked = forked.map_err(|error| self.of_request(error))?;
        let (connection, terms) = forked.map_err(|error| self.endpoint.unusable(&error))?;
        let token = serde_json::to_vec(&terms).expect("plain data");
        let liveness = self.children.lock().unwrap().watch(liveness, terms.ticket);
        Ok(Inheritance { token, descriptors: vec![connection.into(), liveness] })
    }

    pub(super) fn inherit(&self, inheritance: Inheritance) -> Result<Self, StoreError> {
        let terms = serde_json::from_slice(&inheritance.token).expect("our token");
        let [socket, liveness] = inheritance.descriptors.try_into().expect("our descriptors");
        let connection = Connection::new(socket.into(), Limit::None);
        let connection = connection.map_err(|error| self.endpoint.unusable(&error))?;
        let mut child = Self::new(self.endpoint.clone(), terms, connection);
        child.liveness = Some(liveness);
        // Only the node's reports depend on this, and housekeeping mends a broken connection.
        let _ = child.control.lock().unwrap().send(&Control::Pid(std::process::id()));
        Ok(child)
    }
}

/// Most sessions end with their process instead, and the node then waits for its grace period.
impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.control.get_mut().map(|line| line.send(&Control::Leave));
    }
}
