//! The server, and one connection to one of its nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ::redis::io::tcp::TcpSettings;
use ::redis::{
    Connection, ConnectionAddr, ConnectionInfo, ErrorKind, InfoDict, RedisError, RedisResult, cmd,
};

use sha2::{Digest, Sha256};

use super::client::{Client, Node, Routes};
use super::registry;
use crate::config::RedisUrl;
use crate::store::StoreError;
use crate::store::connection::IDLE_KEEPALIVE;

/// How long one attempt to connect may take. It is short, so that a stop can be told from silence.
const CONNECT_TIME: Duration = Duration::from_secs(1);
const RECOUNT_REPLICAS: Duration = Duration::from_secs(2);

/// What a process knows of its server from the start.
#[derive(Clone)]
pub struct Server {
    /// Without the password.
    pub name: String,
    pub timeout: Duration,
    pub routes: Routes,
    pub may_subscribe: bool,
    /// The same under all of its names, if it will say.
    pub id: Option<[u8; 16]>,
    settings: ConnectionInfo,
}

impl Server {
    /// Checks that a server is fit to hold pages. Also returns what the user should know of it.
    pub fn inspect(url: &RedisUrl, timeout: Duration) -> Result<(Self, Vec<String>), StoreError> {
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(IDLE_KEEPALIVE);
        let settings = url.settings().set_tcp_settings(tcp);
        let settings = settings
            .clone()
            .set_redis_settings(settings.redis_settings().clone().set_skip_set_lib_name());
        let seed = match settings.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Node(host.clone(), *port)
            }
            _ => unreachable!("the URL was checked"),
        };
        let mut server = Self {
            name: url.to_string(),
            timeout,
            routes: Routes::all_to(&seed),
            may_subscribe: true,
            id: None,
            settings,
        };
        let mut first = server.connect(&seed, timeout).map_err(|error| server.unusable(&error))?;
        cmd("PING").exec(&mut first).map_err(|error| server.unusable(&error))?;
        server.routes = Routes::ask(&mut first, &seed).unwrap_or(server.routes);

        let (name, mut caveats) = (&server.name, Vec::new());
        let mut client = Client::new(Arc::new(server.clone()), timeout);
        let about = client.read::<InfoDict>(registry::KEY, cmd("INFO").arg("server"));
        let run = about.ok().and_then(|about| about.get::<String>("run_id"));
        server.id = run.and_then(|run| Sha256::digest(run).first_chunk().copied());
        let reports = match client.ask_every_master::<InfoDict>(cmd("INFO").arg("memory")) {
            Err(StoreError::Lost(reason)) => return Err(StoreError::Failed(reason)),
            reports => reports.unwrap_or_default(),
        };
        let policies =
            Vec::from_iter(reports.iter().map(|report| report.get::<String>("maxmemory_policy")));
        // No key of ours has an expiry, so the volatile policies spare them.
        let evicts = |policy: &&String| *policy != "noeviction" && !policy.starts_with("volatile-");
        if let Some(policy) = policies.iter().flatten().find(evicts) {
            return Err(StoreError::Failed(format!(
                "{name} could evict our pages, as its maxmemory-policy is {}; set that to noeviction",
                policy.escape_debug()
            )));
        }
        if policies.is_empty() || policies.contains(&None) {
            caveats.push(format!("cannot check the maxmemory-policy of {name}; make sure that it is noeviction and has no replicas, or allow INFO"));
        }
        let watch = cmd("PUBSUB").arg("NUMSUB").exec(&mut first);
        if watch.and_then(|()| cmd("SUBSCRIBE").arg(registry::KEY).exec(&mut first)).is_err() {
            caveats.push(format!(
                "{name} refuses SUBSCRIBE or PUBSUB, so this job's keys stay for a day, and it must not be stopped for longer; allow them for &far:*"
            ));
            server.may_subscribe = false;
        }
        Ok((server, caveats))
    }

    pub fn connect(&self, Node(host, port): &Node, patience: Duration) -> RedisResult<Connection> {
        let mut address = self.settings.addr().clone();
        if let ConnectionAddr::Tcp(its_host, its_port)
        | ConnectionAddr::TcpTls { host: its_host, port: its_port, .. } = &mut address
        {
            (*its_host, *its_port) = (host.clone(), *port);
        }
        let connection = ::redis::Client::open(self.settings.clone().set_addr(address))?
            .get_connection_with_timeout(patience)?;
        set_patience(&connection, patience).map(|()| connection)
    }

    fn unusable(&self, error: &RedisError) -> StoreError {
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

    pub fn silent(&self) -> StoreError {
        StoreError::Lost(format!(
            "lost {}: no answer for {:?} (--timeout)",
            self.name, self.timeout
        ))
    }
}

pub fn one_line(error: &impl ToString) -> String {
    error.to_string().replace(char::is_control, " ")
}

pub fn set_patience(connection: &Connection, patience: Duration) -> RedisResult<()> {
    connection.set_read_timeout(Some(patience)).and(connection.set_write_timeout(Some(patience)))
}

/// How a node knows a connection: its id and its address.
#[derive(Clone)]
pub struct Identity(String, String);

pub struct Link {
    pub connection: Connection,
    pub identity: Option<Identity>,
    replicas: Option<(usize, Instant)>,
}

impl Link {
    /// Also ends the `previous` connection, so that no request left in it overtakes its repeat.
    pub fn open(
        server: &Server,
        node: &Node,
        patience: Duration,
        previous: Option<&Identity>,
    ) -> RedisResult<Self> {
        let mut connection =
            server.connect(node, patience.clamp(CONNECT_TIME / 20, CONNECT_TIME))?;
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
    pub fn replicate(&mut self, patience: Duration) -> RedisResult<bool> {
        let wanted = self.count_replicas()?;
        if wanted == 0 {
            return Ok(true);
        }
        let wait = cmd("WAIT")
            .arg(wanted)
            .arg(patience.as_millis() as u64 / 2)
            .query(&mut self.connection);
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
            let value = ::redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
            unless_refused(value.extract_error()).is_ok()
        };
        assert!(is_excused("NOPERM no permissions") && is_excused("ERR unknown command 'WAIT'"));
        assert!(!is_excused("UNBLOCKED instance state changed") && !is_excused("LOADING"));
        assert!(!is_excused("ERR WAIT cannot be used with replica instances."));
    }
}
