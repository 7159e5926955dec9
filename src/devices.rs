//! `fairway devices`.

use control::host::{self, Nic};

pub fn run(json: bool) -> anyhow::Result<()> {
    let nics = host::nics();
    crate::output::print_either(json, &serde_json::json!({ "devices": nics }), table(&nics))
}

fn table(nics: &[Nic]) -> String {
    if nics.is_empty() {
        return "This machine has no PCI NIC. configs/veth.toml runs without one.".to_owned();
    }
    let line = |[address, id, driver, node, group, interfaces]: [&str; 6]| {
        let line = format!("{address:14}{id:11}{driver:17}{node:11}{group:13}{interfaces}");
        line.trim_end().to_owned()
    };
    let number = |number: Option<usize>| number.map_or("-".to_owned(), |number| number.to_string());
    let mut lines =
        vec![line(["ADDRESS", "ID", "DRIVER", "NUMA NODE", "IOMMU GROUP", "INTERFACES"])];
    lines.extend(nics.iter().map(|nic| {
        let driver = nic.driver.as_deref().unwrap_or("-");
        let (node, group) = (number(nic.numa_node), number(nic.iommu_group));
        line([&nic.address, &nic.id, driver, &node, &group, &nic.interfaces.join(" ")])
    }));
    lines.join("\n")
}
