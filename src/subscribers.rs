//! `fairway subscribers`.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use control::stats::SideStats;
use control::subscribers::{Entry, Listing, Traffic};
use perf::report::Table;

use crate::output;
use crate::units::{count, delay, percent, side};

/// Without a query, the text lists this many circuits and unknown addresses.
const LISTED: usize = 50;
const STRANGERS_LISTED: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    /// An ID, a name, a part of a name or an address. A site stands for all that is below it
    #[arg(value_name = "ID|NAME|ADDRESS")]
    query: Option<String>,
    #[command(flatten)]
    socket: crate::Socket,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
    /// Print a row for each circuit, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let query = args.query.as_deref().map(str::trim);
    let listing = args.socket.client().subscribers(query)?;
    ensure!(
        listing.circuits.len() + listing.nodes.len() > 0,
        "no circuit or site has {:?} in its ID, its name or its addresses\n\
         cure: leave it out, to see the busiest circuits and the unknown addresses",
        query.unwrap_or_default()
    );
    match (args.json, args.csv) {
        (true, _) => output::print_json(&listing),
        (_, true) => output::write(|output| write_csv(output, &listing.circuits)),
        _ => output::print(describe(listing, query.map_or(LISTED, |_| usize::MAX))),
    }
}

/// The titles of a [`row`]. Rates are in bits a second.
pub fn header(is_observing: bool) -> Vec<&'static str> {
    let shaping = if is_observing { ["excess down", "excess up"] } else { ["delay", "dropped"] };
    [&["limit", "down", "of", "up", "of"][..], &shaping, &["line rtt", "lost", "net rtt", "lost"]]
        .concat()
}

/// What holds a circuit back, or whether a site is full.
fn limit(own: &Entry<Traffic>) -> String {
    let is_full = [own.down, own.up].iter().any(|way| way.bps as f64 >= 0.9 * way.max_bps as f64);
    match &own.limit {
        Some(limit) => format!("{:?}", limit.cause).to_lowercase(),
        None => if is_full { "full" } else { "" }.to_owned(),
    }
}

pub fn row(own: &Entry<Traffic>, is_observing: bool) -> Vec<String> {
    let (down, up) = (own.down, own.up);
    let rates = [down.bps, down.max_bps, up.bps, up.max_bps].map(|bps| count(bps as f64));
    let shaping = if is_observing {
        [down, up].map(|way| count(way.excess_bps as f64))
    } else {
        [delay(down.delay_us.max(up.delay_us) as f64), percent(down.drop_rate.max(up.drop_rate))]
    };
    let sides = [side(own.tcp.map(|tcp| tcp.line)), side(own.tcp.map(|tcp| tcp.internet))];
    [limit(own)].into_iter().chain(rates).chain(shaping).chain(sides.concat()).collect()
}

fn describe(mut listing: Listing<Traffic>, most: usize) -> String {
    let mut parts = Vec::new();
    let is_observing = listing.is_observing;
    let row = |own| row(own, is_observing);
    if let Some(total) = listing.total.filter(|_| is_observing) {
        let [down, up] = total
            .map(|way| format!("{} of {}", count(way.excess_bps as f64), count(way.bps as f64)));
        parts.push(format!(
            "Observing only: nothing is held back. Excess is what shaping would hold back.\n\
             In all, that is {down} bit/s down and {up} bit/s up."
        ));
    }
    listing.circuits.sort_by_key(|own| Reverse(own.down.bps + own.up.bps));
    let mut sites = Table::new(["site"].into_iter().chain(header(is_observing)));
    let mut path = Vec::new();
    for own in &listing.nodes {
        path.truncate(
            path.iter().position(|name| Some(*name) == own.parent.as_ref()).map_or(0, |at| at + 1),
        );
        sites.row(["  ".repeat(path.len()) + &own.name].into_iter().chain(row(own)));
        path.push(&own.name);
    }
    let mut circuits = Table::new(["circuit", "name"].into_iter().chain(header(is_observing)));
    for own in listing.circuits.iter().take(most) {
        circuits.row([own.id.clone(), own.name.clone()].into_iter().chain(row(own)));
    }
    let mut strangers = Table::new(["unknown address", "down", "up", "bytes"]);
    for own in listing.unknown.iter().take(STRANGERS_LISTED) {
        let figures = [own.down_bps, own.up_bps, own.bytes].map(|it| count(it as f64));
        strangers.row([own.address.to_string()].into_iter().chain(figures));
    }
    parts.extend(
        [sites, circuits, strangers].iter().filter(|it| !it.is_empty()).map(Table::to_string),
    );
    match &listing.circuits[..] {
        [Entry { addresses: Some(addresses), vlans, limit: Some(limit), if_shaped, .. }] => {
            let placed = |(at, address): (usize, &String)| match vlans.get(at) {
                Some(Some(vlan)) => format!("{address} in VLAN {vlan}"),
                _ => address.clone(),
            };
            let addresses: Vec<_> = addresses.iter().enumerate().map(placed).collect();
            parts.push(format!("addresses: {}\n{}", addresses.join(", "), limit.text));
            parts.extend(if_shaped.iter().map(|limit| limit.text.clone()));
        }
        all if all.len() > most => {
            parts.push(format!(
                "These are the busiest {most} of {} circuits. --csv and --json have all.",
                all.len()
            ));
        }
        _ => {}
    }
    if !listing.warnings.is_empty() {
        parts.push("The last load had warnings, which `fairway check` lists.".to_owned());
    }
    parts.join("\n\n")
}

/// Text that a spreadsheet does not take for a formula.
fn inert(text: &str) -> Cow<'_, str> {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if is_formula { format!("'{text}").into() } else { text.into() }
}

fn write_csv(output: &mut dyn Write, circuits: &[Entry<Traffic>]) -> io::Result<()> {
    // Quotes keep a name in one cell where the spreadsheet parts cells at semicolons too.
    let mut csv =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(output);
    let of = |parts: [&str; 2], keys: &[&str]| {
        parts
            .map(|part| keys.iter().map(|key| format!("{part}_{key}")).collect::<Vec<_>>())
            .concat()
    };
    let header = [
        ["id", "name", "parent", "addresses", "limit"].map(String::from).to_vec(),
        of(
            ["down", "up"],
            &["min_bps", "max_bps", "bytes", "packets", "drops", "marks", "bps", "delay_us"],
        ),
        of(["line", "internet"], &["rtt_us", "segments", "retransmits"]),
        of(["down", "up"], &["excess_bytes", "excess_bps"]),
    ];
    let rows = circuits.iter().map(|own| {
        let (addresses, limit) =
            (own.addresses.as_deref().unwrap_or_default().join(" "), limit(own));
        let texts = [&*own.id, &own.name, own.parent.as_deref().unwrap_or(""), &addresses, &limit];
        let ways = [own.down, own.up].map(|it| {
            [it.min_bps, it.max_bps, it.bytes, it.packets, it.drops, it.marks, it.bps, it.delay_us]
        });
        let side = |it: SideStats| [it.rtt_us, Some(it.segments), Some(it.retransmits)];
        let sides = own.tcp.map_or([[None; 3]; 2], |tcp| [tcp.line, tcp.internet].map(side));
        let excess = [own.down, own.up].map(|it| [it.excess_bytes, it.excess_bps].map(Some));
        let numbers =
            ways.concat().into_iter().map(Some).chain(sides.concat()).chain(excess.concat());
        let numbers = numbers.map(|number| number.map(|it| it.to_string()).unwrap_or_default());
        texts.map(|text| inert(text).into_owned()).into_iter().chain(numbers).collect()
    });
    for cells in [header.concat()].into_iter().chain(rows) {
        csv.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })?;
    }
    csv.flush()
}
