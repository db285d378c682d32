//! The first contact with a server.

use std::sync::Arc;
use std::time::Duration;

use far_config::RedisUrl;
use far_store::StoreError;
use far_store::connection::IDLE_KEEPALIVE;
use redis::io::tcp::TcpSettings;
use redis::{ConnectionAddr, InfoDict, IntoConnectionInfo, cmd};
use sha2::{Digest, Sha256};

use super::client::Client;
use super::link::{Server, one_line};
use super::registry;
use super::routes::{Node, Routes};

/// Checks that a server is fit to hold pages. Also returns what the user should know of it.
pub(crate) fn inspect(
    url: &RedisUrl,
    timeout: Duration,
) -> Result<(Server, Vec<String>), StoreError> {
    let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(IDLE_KEEPALIVE);
    let settings = url
        .revealed()
        .into_connection_info()
        .map_err(|error| StoreError::Failed(format!("cannot use {url}: {}", one_line(&error))))?
        .set_tcp_settings(tcp);
    let settings = settings
        .clone()
        .set_redis_settings(settings.redis_settings().clone().set_skip_set_lib_name());
    let seed = match settings.addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Node(host.clone(), *port)
        }
        _ => unreachable!("the URL was checked"),
    };
    let mut server = Server {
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
