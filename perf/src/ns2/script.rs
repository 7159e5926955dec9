//! Writes a scenario as a script for ns-2. It prints the bytes of each link, and then of each flow.

use aqm::{Amount, DisciplineName, Egress, Medium, Nanos};
use settings::Fault;
use sim::{Flow, Kind, Link, Pattern, Scenario, Traffic};

pub(super) fn tcl(scenario: &Scenario) -> Result<String, Fault> {
    let mut lines = vec![include_str!("prelude.tcl").to_owned()];
    // ns-2 takes a seed of zero to mean the time of day.
    lines.push(format!("$defaultRNG seed {}", scenario.seed % 1_000_000_007 + 1));
    for (index, link) in scenario.links.iter().enumerate() {
        lines.push(link_line(index, link).map_err(|fault| fault.below(format!("link[{index}]")))?);
    }
    for flow in &scenario.flows {
        let line = flow_line(flow, &scenario.links);
        lines.push(line.map_err(|fault| fault.below(format!("flow[{}]", flow.table)))?);
    }
    lines.push(format!("measure {} {}\n", seconds(scenario.warm_up), seconds(scenario.duration)));
    Ok(lines.join("\n"))
}

fn seconds(time: Nanos) -> f64 {
    time.0 as f64 / 1e9
}

fn unsupported(key: &str, cure: &str) -> Fault {
    Fault::new(key, "the comparison with ns-2 does not cover this", cure)
}

fn link_line(index: usize, link: &Link) -> Result<String, Fault> {
    let Some(Amount::Packets(limit)) = link.egress.limit else {
        return Err(unsupported("egress.limit", "give `limit` in packets"));
    };
    if link.charge(40) != 40 {
        return Err(unsupported("egress", "leave out `overhead` and `mpu`"));
    }
    let queue = match link.egress.discipline() {
        // Its DropTail holds one packet fewer than it is told to.
        DisciplineName::DropTail => format!("DropTail {} {{}}", limit + 1),
        DisciplineName::Red => format!("RED {limit} {{{}}}", red_settings(link)),
        _ => return Err(unsupported("egress.discipline", "use \"droptail\" or \"red\"")),
    };
    Ok(format!("link {index} {} {} {} {queue}", link.rate.0, seconds(link.delay), link.loss))
}

/// The thresholds as the discipline derives them. The other keys have ns-2's defaults here too.
fn red_settings(link: &Link) -> String {
    let egress = Egress::<()>::new(&link.egress, Medium::Ideal(link.rate), 0, Nanos::ZERO);
    let parameters = egress.expect("a scenario's links have been checked").parameters();
    let key = |name| link.egress_table.get("red")?.get(name);
    let number = |name| key(name).and_then(|x| x.as_float().or(x.as_integer().map(|x| x as f64)));
    let switch = |name| key(name).and_then(toml::Value::as_bool).unwrap_or(true);
    format!(
        "thresh_ {} maxthresh_ {} linterm_ {} q_weight_ {} gentle_ {} wait_ {} setbit_ {}",
        parameters.number("min").unwrap_or_default(),
        parameters.number("max").unwrap_or_default(),
        1.0 / number("max_p").unwrap_or(0.1),
        number("weight").unwrap_or(-1.0),
        switch("gentle"),
        switch("wait"),
        link.egress.ecn.unwrap_or(true),
    )
}

fn flow_line(flow: &Flow, links: &[Link]) -> Result<String, Fault> {
    let path: Vec<_> = flow.path.iter().map(usize::to_string).collect();
    let delay = Nanos(flow.path.iter().map(|&link| links[link].delay.0).sum());
    let way_back = seconds(flow.rtt - delay - Nanos(flow.jitter.0 / 2));
    let stop = flow.stop.map_or(1e9, seconds);
    let common =
        format!("{{{}}} {way_back} {} {stop} {}", path.join(" "), seconds(flow.start), flow.size);
    let agents = match flow.kind {
        Kind::Reno => Some("TCP/Reno TCPSink"),
        Kind::NewReno => Some("TCP/Newreno TCPSink"),
        Kind::Sack | Kind::Aimd => Some("TCP/Sack1 TCPSink/Sack1"),
        Kind::Cubic | Kind::Bbr | Kind::Udp => None,
    };
    match (flow.traffic, agents) {
        (Traffic::Bulk(tcp), Some(agents)) => Ok(format!(
            "tcp {common} {agents} {{ecn_ {} overhead_ {} maxcwnd_ {} windowInit_ {} increase_num_ {} decrease_num_ {}}}",
            u8::from(flow.ecn),
            seconds(flow.jitter),
            tcp.window.unwrap_or(0),
            tcp.initial_window,
            tcp.increase,
            tcp.decrease,
        )),
        (Traffic::Udp(udp), _)
            if udp.pattern == Pattern::Constant && !udp.exponential_sizes && !flow.ecn =>
        {
            Ok(format!("udp {common} {}", udp.rate.0))
        }
        _ => {
            Err(unsupported("kind", "use bulk reno, newreno, sack or aimd, or plain constant udp"))
        }
    }
}
