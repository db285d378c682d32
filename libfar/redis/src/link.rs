//! The server, and one connection to one of its nodes.

use std::time::{Duration, Instant};

use far_store::StoreError;
use redis::{Connection, ConnectionAddr, ConnectionInfo, ErrorKind, RedisError, RedisResult, cmd};

use super::routes::{Node, Routes};

/// How long one attempt to connect may take. It is short, so that a stop can be told from silence.
const CONNECT_TIME: Duration = Duration::from_secs(1);
const RECOUNT_REPLICAS: Duration = Duration::from_secs(2);

/// What a process knows of its server from the start.
#[derive(Clone)]
pub(crate) struct Server {
    /// Without the password.
    pub name: String,
    pub timeout: Duration,
    pub routes: Routes,
    pub may_subscribe: bool,
    /// The same under all of its names, if it will say.
    pub id: Option<[u8; 16]>,
    pub settings: ConnectionInfo,
}

impl Server {
    pub(crate) fn connect(
        &self,
        Node(host, port): &Node,
        timeout: Duration,
    ) -> RedisResult<Connection> {
        let mut address = self.settings.addr().clone();
        if let ConnectionAddr::Tcp(its_host, its_port)
        | ConnectionAddr::TcpTls { host: its_host, port: its_port, .. } = &mut address
        {
            (*its_host, *its_port) = (host.clone(), *port);
        }
        let connection = redis::Client::open(self.settings.clone().set_addr(address))?
            .get_connection_with_timeout(timeout)?;
        set_timeout(&connection, timeout).map(|()| connection)
    }

    pub(crate) fn unusable(&self, error: &RedisError) -> StoreError {
        let fix = match (error.kind(), error.code()) {
            (ErrorKind::AuthenticationFailed, _) | (_, Some("NOAUTH" | "WRONGPASS")) => {
                "give the right password, as in redis://USER:PASSWORD@HOST:PORT"
            }
            _ if error.to_string().contains("certificate") => {
                "name its certificate authority in SSL_CERT_FILE"
            }
            _ => "check the address, that the server is running, and whether it needs rediss://",
        };
        StoreError::Failed(format!("cannot use {}: {}; {fix}", self.name, one_line(error)))
    }

    pub(crate) fn silent(&self) -> StoreError {
        StoreError::Lost(format!(
            "lost {}: no answer for {:?} (--timeout)",
            self.name, self.timeout
        ))
    }
}

pub(crate) fn one_line(error: &impl ToString) -> String {
    error.to_string().replace(char::is_control, " ")
}

pub(crate) fn set_timeout(connection: &Connection, timeout: Duration) -> RedisResult<()> {
    connection.set_read_timeout(Some(timeout)).and(connection.set_write_timeout(Some(timeout)))
}

/// How a node knows a connection: its id and its address.
#[derive(Clone)]
pub(crate) struct Identity(String, String);

pub(crate) struct Link {
    pub connection: Connection,
    pub identity: Option<Identity>,
    replicas: Option<(usize, Instant)>,
}

impl Link {
    /// Also ends the `previous` connection, so that no request left in it overtakes its repeat.
    pub(crate) fn open(
        server: &Server,
        node: &Node,
        timeout: Duration,
        previous: Option<&Identity>,
    ) -> RedisResult<Self> {
        let mut connection =
            server.connect(node, timeout.clamp(CONNECT_TIME / 20, CONNECT_TIME))?;
        if let Some(Identity(id, address)) = previous {
            unless_refused(
                cmd("CLIENT").arg(&["KILL", "ID", id, "ADDR", address]).exec(&mut connection),
            )?;
        }
        let about: String =
            unless_refused(cmd("CLIENT").arg("INFO").query(&mut connection))?.unwrap_or_default();
        let field =
            |name| about.split(' ').find_map(|field| field.strip_prefix(name)).map(String::from);
        let identity = field("id=").zip(field("addr=")).map(|(id, address)| Identity(id, address));
        Ok(Self { connection, identity, replicas: None })
    }

    /// Waits until the node's replicas have what was written, and returns whether they all do.
    pub(crate) fn replicate(&mut self, timeout: Duration) -> RedisResult<bool> {
        let wanted = self.count_replicas()?;
        if wanted == 0 {
            return Ok(true);
        }
        let wait =
            cmd("WAIT").arg(wanted).arg(timeout.as_millis() as u64 / 2).query(&mut self.connection);
        let reached: usize = unless_refused(wait)?.unwrap_or(wanted);
        self.replicas.take_if(|_| reached < wanted);
        Ok(reached >= self.count_replicas()?)
    }

    fn count_replicas(&mut self) -> RedisResult<usize> {
        if let Some((count, _)) =
            self.replicas.filter(|(_, when)| when.elapsed() < RECOUNT_REPLICAS)
        {
            return Ok(count);
        }
        let report: Option<String> =
            unless_refused(cmd("INFO").arg("replication").query(&mut self.connection))?;
        let count = report.unwrap_or_default().matches("state=online").count();
        Ok(self.replicas.insert((count, Instant::now())).0)
    }
}

/// For commands that a managed server may forbid, and that we can do without. The errors of a
/// master that has just been demoted, or cannot serve for now, are no refusals.
fn unless_refused<T>(result: RedisResult<T>) -> RedisResult<Option<T>> {
    match result {
        Err(error) if error.code() == Some("NOPERM") => Ok(None),
        Err(error) if error.code() == Some("ERR") && !error.to_string().contains("replica ") => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_demotion_during_wait_is_not_taken_for_a_forbidden_command() {
        let is_excused = |reply: &str| {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
            unless_refused(value.extract_error()).is_ok()
        };
        assert!(is_excused("NOPERM no permissions") && is_excused("ERR unknown command 'WAIT'"));
        assert!(!is_excused("UNBLOCKED instance state changed") && !is_excused("LOADING"));
        assert!(!is_excused("ERR WAIT cannot be used with replica instances."));
    }
}
