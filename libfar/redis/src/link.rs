//! One connection to one node.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use far_store::connection::{Connection, IDLE_KEEPALIVE, Limit};
use redis::{Cmd, FromRedisValue, InfoDict, Parser, RedisError, Value, cmd};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, Stream};

use super::error::LinkError;
use super::settings::Settings;

const RECOUNT_REPLICAS: Duration = Duration::from_secs(2);

/// How a node knows a connection.
#[derive(Clone, PartialEq)]
pub(crate) struct Identity {
    id: String,
    pub address: String,
}

struct Transport {
    connection: Connection,
    tls: Option<ClientConnection>,
    /// The parser keeps only the words of an error.
    failure: Option<io::Error>,
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.connection).read(buffer),
            None => Read::read(&mut self.connection, buffer),
        };
        read.map_err(|error| self.failure.insert(error).kind().into())
    }
}

pub(crate) struct Link {
    transport: Transport,
    parser: Parser,
    pub identity: Option<Identity>,
    /// Differs for each start of each server, if it will say.
    pub run_id: Option<String>,
    replicas: Option<(usize, Instant)>,
}

impl Link {
    /// Connects and logs in. With TLS, the certificate must be for one of `names`.
    pub(crate) fn open(
        settings: &Settings,
        address: SocketAddr,
        names: &[&str],
        limit: &Limit,
    ) -> Result<Self, LinkError> {
        let is_wrong_name = |error: &io::Error| error.to_string().contains("not valid for name");
        let mut transport = Self::connect(settings, address, names[0], limit);
        for name in &names[1..] {
            if transport.as_ref().is_err_and(is_wrong_name) {
                transport = Self::connect(settings, address, name, limit);
            }
        }
        let (parser, identity, run_id, replicas) = Default::default();
        let mut link = Self { transport: transport?, parser, identity, run_id, replicas };
        if !settings.credentials.is_empty() {
            link.ask::<()>(cmd("AUTH").arg(&settings.credentials))?;
        }
        if settings.database != 0 {
            link.ask::<()>(cmd("SELECT").arg(settings.database))?;
        }
        let about: String = link.ask_if_allowed(cmd("CLIENT").arg("INFO"))?.unwrap_or_default();
        let field = |name| about.split(' ').find_map(|it| it.strip_prefix(name)).map(String::from);
        link.identity =
            field("id=").zip(field("addr=")).map(|(id, address)| Identity { id, address });
        link.run_id = link.info("server")?.and_then(|about| about.get("run_id"));
        Ok(link)
    }

    fn connect(
        settings: &Settings,
        address: SocketAddr,
        name: &str,
        limit: &Limit,
    ) -> io::Result<Transport> {
        let mut connection = Connection::to(&address.into(), limit.clone())?;
        connection.socket().set_tcp_keepalive(&IDLE_KEEPALIVE)?;
        // What is unsent when we hang up must never arrive, since it is sent again elsewhere.
        connection.socket().set_linger(Some(Duration::ZERO))?;
        let mut shake_hands = |config| {
            let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
            let mut tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
            tls.complete_io(&mut connection).map(|_| tls)
        };
        let tls = settings.tls.clone().map(&mut shake_hands).transpose()?;
        Ok(Transport { connection, tls, failure: None })
    }

    pub(crate) fn set_limit(&mut self, limit: Limit) {
        self.transport.connection.limit = limit;
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Transport { connection, tls, .. } = &mut self.transport;
        let Some(tls) = tls else { return Write::write_all(connection, bytes) };
        // Not `Stream`, which hides an error until its next call, and so waits twice.
        for part in bytes.chunks(32 << 10) {
            tls.writer().write_all(part)?;
            while tls.wants_write() {
                tls.write_tls(connection)?;
            }
        }
        Ok(())
    }

    /// The next reply, which may be an error.
    pub(crate) fn receive(&mut self) -> io::Result<Value> {
        self.parser.parse_value(&mut self.transport).map_err(|_| {
            let nonsense = || io::Error::new(ErrorKind::InvalidData, "its reply makes no sense");
            self.transport.failure.take().unwrap_or_else(nonsense)
        })
    }

    pub(crate) fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, LinkError> {
        let reply = match self.send(&command.get_packed_command()) {
            // A server that hangs up may first have said why.
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error.into()),
            _ => self.receive()?,
        };
        Ok(T::from_redis_value(reply.extract_error()?).map_err(RedisError::from)?)
    }

    /// For commands that a managed server may forbid, and that we can do without.
    pub(crate) fn ask_if_allowed<T: FromRedisValue>(
        &mut self,
        command: &Cmd,
    ) -> Result<Option<T>, LinkError> {
        match self.ask(command) {
            Err(error) if error.is_forbidden() => Ok(None),
            reply => reply.map(Some),
        }
    }

    pub(crate) fn info(&mut self, section: &str) -> Result<Option<InfoDict>, LinkError> {
        self.ask_if_allowed(cmd("INFO").arg(section))
    }

    /// Ends a broken connection, so that no request left in it overtakes its repeat.
    pub(crate) fn kill(&mut self, Identity { id, address }: &Identity) -> Result<(), LinkError> {
        self.ask_if_allowed::<()>(cmd("CLIENT").arg(&["KILL", "ID", id, "ADDR", address])).map(drop)
    }

    /// Waits until the node's replicas have what was written, and returns whether they all do.
    pub(crate) fn replicate(&mut self, timeout: Duration) -> Result<bool, LinkError> {
        let wanted = self.count_replicas()?;
        if wanted == 0 {
            return Ok(true);
        }
        let reached =
            self.ask_if_allowed(cmd("WAIT").arg(wanted).arg(timeout.as_millis() as u64))?;
        let reached = reached.unwrap_or(wanted);
        self.replicas.take_if(|_| reached < wanted);
        Ok(reached >= self.count_replicas()?)
    }

    fn count_replicas(&mut self) -> Result<usize, LinkError> {
        let is_fresh = |(_, when): &(usize, Instant)| when.elapsed() < RECOUNT_REPLICAS;
        if let Some((count, _)) = self.replicas.filter(is_fresh) {
            return Ok(count);
        }
        let report: Option<String> = self.ask_if_allowed(cmd("INFO").arg("replication"))?;
        let count = report.unwrap_or_default().matches("state=online").count();
        Ok(self.replicas.insert((count, Instant::now())).0)
    }
}
