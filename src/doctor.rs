//! `fairway doctor`.

use std::path::Path;
use std::process::ExitCode;

use control::config::RouterConfig;
use control::host::{self, Finding, Severity};

/// Fails if there is a fault or a warning.
pub fn run(file: &Path) -> anyhow::Result<ExitCode> {
    let config = RouterConfig::load_for_first_start(file)?;
    let mut findings = host::examine(&config);
    // After a fault, DPDK would only say the same less clearly.
    if findings.iter().all(|finding| finding.severity < Severity::Fault) {
        findings.extend(host::try_dpdk(&config));
    }
    for Finding { severity, text, cure, .. } in &findings {
        let label = match severity {
            Severity::Ok => "ok",
            Severity::Advice => "advice",
            Severity::Warning => "WARNING",
            Severity::Fault => "FAULT",
        };
        let cure = cure.as_ref().map(|cure| format!("\n{:9}cure: {cure}", "")).unwrap_or_default();
        crate::output::print(format_args!("{label:9}{text}{cure}"))?;
    }
    let is_well = findings.iter().all(|finding| finding.severity < Severity::Warning);
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
