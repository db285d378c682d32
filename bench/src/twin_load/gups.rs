//! GUPS on real far memory: lines against paging, and against a table that is all in RAM.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use far_config::{self as config, Bytes};
use libfar::api::{Advice, Builder, FarVec, Update, statistics};
use serde::{Deserialize, Serialize};

use super::Figure;
use super::random_access::{self, LOOK_AHEAD};
use crate::node::Node;

#[derive(Parser)]
pub struct Args {
    /// The table has 2^N words of 8 bytes
    #[arg(long, value_name = "N", default_value_t = 27, value_parser = clap::value_parser!(u32).range(21..=36))]
    log_words: u32,
    /// The share of the table that may be in RAM, in percent
    #[arg(long, value_name = "PERCENT", default_value_t = 10, value_parser = clap::value_parser!(u8).range(7..=100))]
    local: u8,
    /// A run that has not made its 4 updates a word by then is cut short, and verified that far
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = config::duration)]
    limit: Duration,
    /// The stores to measure. The benchmark starts the memory nodes
    #[arg(long, value_delimiter = ',', default_value = "mem,tcp")]
    stores: Vec<Store>,
    /// The ways to reach them
    #[arg(long, value_delimiter = ',', default_value = "paging,unbatched,batched")]
    methods: Vec<Method>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Store {
    Mem,
    Shm,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ValueEnum)]
enum Method {
    Paging,
    Unbatched,
    Batched,
}

#[derive(Serialize, Deserialize)]
pub struct Trial {
    words: usize,
    limit: Duration,
    /// The method, the store and the budget, or else ordinary memory.
    far: Option<(Method, String, usize)>,
}

impl Args {
    /// For a place among the other benchmarks.
    pub fn brief(quick: bool) -> Self {
        let flags = if quick { "--limit=500ms --log-words=24" } else { "--limit=2s" };
        Self::parse_from(["gups"].into_iter().chain(flags.split(' ')))
    }
}

/// One way to run GUPS.
#[derive(Serialize)]
struct Row {
    way: String,
    updates: u64,
    nanos_each: f64,
    speed_of_all_local: f64,
    speed_of_paging: Option<f64>,
    pages_in: u64,
    line_accesses: u64,
}

#[derive(Serialize)]
pub struct Comparison {
    table_bytes: u64,
    local_percent: u8,
    rows: Vec<Row>,
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, share) = (Bytes(self.table_bytes), self.local_percent);
        writeln!(f, "Paging against emulated twin loads: verified GUPS on {size}, {share}% local")?;
        writeln!(f, "{:16}    updates    ns each    of local   x paging  pages in  by line", "")?;
        self.rows.iter().try_for_each(|row| {
            let Row { way, updates, nanos_each, speed_of_all_local, pages_in, .. } = row;
            let over_paging = row.speed_of_paging.map_or("-".into(), |speed| format!("{speed:.1}"));
            let by_line = 100 * row.line_accesses / updates;
            write!(f, "{way:<16}{updates:>11}{nanos_each:>11.1}{speed_of_all_local:>12.4}")?;
            writeln!(f, "{over_paging:>11}{pages_in:>10}{by_line:>8}%")
        })
    }
}

pub fn compare(args: &Args) -> Result<Comparison> {
    let (words, limit) = (1usize << args.log_words, args.limit);
    let (bytes, measure) =
        (8 * words, |far| super::Trial::Gups(Trial { words, limit, far }).in_child());
    let local = measure(None)?;
    let row = |way, it: Figure, paging: Option<Figure>| Row {
        way,
        updates: it.work,
        nanos_each: it.nanos_each(),
        speed_of_all_local: local.nanos_each() / it.nanos_each(),
        speed_of_paging: paging.map(|paging| paging.nanos_each() / it.nanos_each()),
        pages_in: it.pages_in,
        line_accesses: it.line_accesses,
    };
    let mut rows = vec![row("all-local".into(), local, None)];
    for store in &args.stores {
        let mut paging = None;
        for &method in &args.methods {
            let way = format!("{store:?} {method:?}").to_lowercase();
            eprintln!("GUPS, {way}");
            let start = || Node::start(&(bytes + bytes / 16).to_string());
            let node = (!matches!(store, Store::Mem)).then(start).transpose()?;
            let url = match (store, &node) {
                (Store::Shm, Some(node)) => node.shm.to_string(),
                (_, Some(node)) => node.tcp.to_string(),
                (_, None) => "mem:".into(),
            };
            let figure = measure(Some((method, url, bytes / 100 * usize::from(args.local))))?;
            paging = paging.or((method == Method::Paging).then_some(figure));
            rows.push(row(way, figure, paging));
        }
    }
    Ok(Comparison { table_bytes: bytes as u64, local_percent: args.local, rows })
}

/// Plain loads and stores, which are not even atomic.
fn plainly(table: &mut [u64], limit: Duration) -> (u64, Duration) {
    random_access::run(table.len(), limit, |indices, operands| {
        (0..LOOK_AHEAD).for_each(|at| table[indices[at]] ^= operands[at]);
    })
}

impl Trial {
    pub(super) fn run(self) -> Result<Figure> {
        let Self { words, limit, far } = self;
        let (table, figure) = match far {
            Some((method, store, budget)) => {
                Builder::new().local(budget).store(store).start()?;
                in_far_memory(words, limit, method)?
            }
            None => {
                let mut table = Vec::from_iter(0..words as u64);
                let (work, time) = plainly(&mut table, limit);
                (table, Figure { work, time, ..Figure::default() })
            }
        };
        let errors = random_access::errors(table, figure.work);
        ensure!(errors == 0, "verification found {errors} wrong words");
        Ok(figure)
    }
}

/// Returns a copy of the table in ordinary memory.
fn in_far_memory(words: usize, limit: Duration, method: Method) -> Result<(Vec<u64>, Figure)> {
    let mut table = FarVec::from_fn(words, |index| index as u64)?;
    let (before, view) = (statistics()?, table.view_mut());
    let (work, time) = match method {
        Method::Paging => plainly(&mut table, limit),
        Method::Unbatched => random_access::run(words, limit, |indices, operands| {
            (0..LOOK_AHEAD).for_each(|at| _ = view.update(indices[at], Update::Xor, operands[at]));
        }),
        Method::Batched => random_access::run(words, limit, |indices, operands| {
            view.update_all(Update::Xor, indices, operands).expect("the indices are in range");
        }),
    };
    let after = statistics()?;
    let pages_in = after.pages_in - before.pages_in;
    let line_accesses = after.line_accesses - before.line_accesses;
    table.advise(Advice::Sequential);
    Ok((table.to_vec(), Figure { work, time, checksum: 0, pages_in, line_accesses }))
}
