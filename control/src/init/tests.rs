//! On made-up `/sys` and `/etc` trees. `tests/router/init.rs` has real interfaces.

use std::fs;

use tempfile::TempDir;

use super::dpdk_files::{CONF, INTERFACES};
use super::*;

const GIGABIT: u64 = 1_000_000_000;

/// Two nodes of four cores with two threads each, and `eth0` and `eth1` on node 1.
struct Server {
    machine: Machine,
    interfaces: Vec<HostInterface>,
    request: Request,
    _root: TempDir,
}

impl Server {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let interface = |number: u32| HostInterface {
            index: number + 2,
            name: format!("eth{number}"),
            is_ethernet: true,
            mtu: 1500,
            ..HostInterface::default()
        };
        let request = Request {
            file: root.path().join("etc/fairway/router.toml"),
            lan: "eth0".to_owned(),
            wan: "eth1".to_owned(),
            // The router file's reader looks at the real machine's cores.
            workers: Some(vec![0]),
            ..Request::default()
        };
        let machine = Machine { root: root.path().to_owned() };
        let server =
            Self { machine, interfaces: [0, 1].map(interface).into(), request, _root: root };
        for (file, text) in [
            ("cpu/online", "0-15"),
            ("node/online", "0-1"),
            ("node/node0/cpulist", "0-3,8-11"),
            ("node/node1/cpulist", "4-7,12-15"),
        ] {
            server.write(&format!("sys/devices/system/{file}"), text);
        }
        for core in 0..16 {
            let file = format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list");
            server.write(&file, &format!("{},{}", core % 8, core % 8 + 8));
        }
        for (number, speed) in ["10000", "1000"].into_iter().enumerate() {
            server.write(&format!("sys/class/net/eth{number}/ifindex"), &(number + 2).to_string());
            server.write(&format!("sys/class/net/eth{number}/speed"), speed);
            let name = format!("net/eth{number}");
            let files = [("class", "0x020000"), ("vendor", "0x8086"), ("device", "0x1572")];
            for (file, text) in files.into_iter().chain([("numa_node", "1"), (&name, "")]) {
                server.write(&nic_file(number, file), text);
            }
            let group = server.machine.path(nic_file(number, "iommu_group"));
            std::os::unix::fs::symlink("../7", group).unwrap();
        }
        server.write(INTERFACES, "# pci 0000:81:00.0 igb_uio\n");
        server.write(CONF, "# NR_2M_PAGES=64\n");
        server
    }

    fn with_vfio() -> Self {
        let mut server = Self::new();
        server.request.vfio_pci = true;
        server
    }

    fn write(&self, file: &str, text: &str) {
        let path = self.machine.path(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn read(&self, file: impl AsRef<Path>) -> String {
        fs::read_to_string(self.machine.path(file)).unwrap()
    }

    /// Returns the router file.
    fn init(&self) -> toml::Table {
        self.machine.init(&self.request, &self.interfaces).unwrap();
        self.read(&self.request.file).parse().unwrap()
    }

    #[track_caller]
    fn assert_refuses(&self, words: &str) {
        let dpdk_files = || [INTERFACES, CONF].map(|file| fs::read(self.machine.path(file)).ok());
        let before = dpdk_files();
        let error = self.machine.init(&self.request, &self.interfaces).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert!(!self.machine.path("etc/fairway").exists() && dpdk_files() == before);
    }
}

fn nic_file(number: usize, file: &str) -> String {
    format!("sys/bus/pci/devices/0000:81:00.{number}/{file}")
}

#[test]
fn workers_are_whole_cores_near_the_nics_and_as_many_as_the_rate_needs() {
    let server = Server::new();
    let ends = server.machine.ends(&server.request, &server.interfaces).unwrap();
    let workers =
        |ends: &[End], gigabits| server.machine.workers(ends, Some(Rate(gigabits * GIGABIT)));
    assert_eq!(workers(&ends, 1), [7]);
    assert_eq!(workers(&ends, 10), [6, 7]);
    assert_eq!(workers(&ends, 100), [4, 5, 6, 7]);
    assert_eq!(workers(&[], 100), [1, 2, 3, 4, 5, 6, 7]);
    server.write("sys/devices/system/cpu/isolated", "2,5,10,13");
    assert_eq!(workers(&ends, 1), [5]);
    server.write("sys/devices/system/cpu/online", "0,8");
    assert_eq!(workers(&ends, 100), [8]);
}

#[test]
fn a_rate_is_the_one_asked_for_or_just_under_the_slower_link_or_left_to_the_link() {
    let rates = |server: Server| {
        let file = server.init();
        [0, 1].map(|port| Some(file["port"][port].get("egress")?["rate"].as_str()?.to_owned()))
    };
    let mut server = Server::new();
    server.request.upload = Some(Rate(GIGABIT / 5));
    assert_eq!(rates(server), ["950Mbit", "200Mbit"].map(|rate| Some(rate.to_owned())));
    for (file, text) in [("speed", "-1"), ("speed", "10"), ("ifindex", "9")] {
        let server = Server::new();
        server.write(&format!("sys/class/net/eth1/{file}"), text);
        assert_eq!(rates(server), [None, None], "{file} {text}");
    }
}

#[test]
fn libreqos_files_are_used_where_they_are_unless_the_folder_has_its_own() {
    let server = Server::new();
    server.write("opt/libreqos/src/ShapedDevices.csv", "");
    server.write("opt/libreqos/src/network.json", "{}");
    let named = |key: &str, file: &toml::Table| {
        Some(PathBuf::from(file["subscribers"].get(key)?.as_str()?))
    };
    let (file, libreqos) = (server.init(), server.machine.path(LIBREQOS));
    assert_eq!(named("file", &file), Some(libreqos.join(CIRCUITS)));
    assert_eq!(named("network", &file), Some(libreqos.join(SITES)));
    assert_eq!(server.machine.names("etc/fairway"), ["router.toml"]);

    fs::remove_file(&server.request.file).unwrap();
    server.write("etc/fairway/ShapedDevices.csv", "mine");
    let file = server.init();
    assert_eq!((named("file", &file), named("network", &file)), (Some(CIRCUITS.into()), None));
    assert_eq!(server.read("etc/fairway/ShapedDevices.csv"), "mine");
}

#[test]
fn vfio_pci_adds_to_debians_files_and_a_second_time_adds_nothing() {
    let server = Server::with_vfio();
    let old = "pci 0000:05:00.0 uio_pci_generic\npci\t0000:81:00.1  vfio-pci";
    server.write(INTERFACES, old);
    let file = server.init();
    assert_eq!(file["port"][0]["device"].as_str(), Some("0000:81:00.0"));
    assert!(file["port"][0].get("fail_open").is_none());
    let written = [INTERFACES, CONF].map(|file| server.read(file));
    assert_eq!(written[0], format!("{old}\n# Fairway's NICs\npci 0000:81:00.0 vfio-pci\n"));

    let pages = written[1].strip_prefix("# NR_2M_PAGES=64\nNR_2M_PAGES=\"0 ").unwrap();
    let pages: usize = pages.split('"').next().unwrap().parse().unwrap();
    let config = RouterConfig::load_if(&server.request.file, |_| Ok(())).unwrap();
    assert!(2 * pages > *config.plan().megabytes_with(&[0, 1], &config.buffers()).end());

    fs::remove_file(&server.request.file).unwrap();
    server.init();
    assert_eq!([INTERFACES, CONF].map(|file| server.read(file)), written);
}

#[test]
fn the_huge_pages_of_others_are_kept_as_the_shell_reads_the_file() {
    for (old, expected) in [
        ("", "8 100"),
        ("NR_2M_PAGES=\n", "8 100"),
        ("NR_2M_PAGES=63", "32 132"),
        ("NR_2M_PAGES=1\n  export NR_2M_PAGES='5 6' # ours\n", "5 106"),
        ("NR_2M_PAGES=\"5 6 7\"\nNR_1G_PAGES=2\n", "5 106 7"),
        ("NR_2M_PAGES=\"5 60\" # with Fairway's pages\n", "5 100"),
    ] {
        let (server, mut changes) = (Server::new(), Changes::default());
        server.write("sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages", "8");
        server.write(CONF, old);
        server.machine.reserve_at_boot(&[(1, 100)].into(), &mut changes).unwrap();
        assert!(server.read(CONF).starts_with(old));
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", ". \"$0\" && printf %s \"$NR_2M_PAGES\""]).arg(server.machine.path(CONF));
        assert_eq!(String::from_utf8(shell.output().unwrap().stdout).unwrap(), expected, "{old}");
    }
}

#[test]
fn a_mellanox_nic_keeps_its_driver() {
    let server = Server::with_vfio();
    server.write(&nic_file(0, "vendor"), "0x15b3");
    fs::remove_file(server.machine.path(nic_file(0, "iommu_group"))).unwrap();
    server.init();
    assert!(server.read(INTERFACES).ends_with("NICs\npci 0000:81:00.1 vfio-pci\n"));
}

#[test]
fn what_vfio_pci_cannot_do_is_refused_and_leaves_every_file_as_it_was() {
    for (file, text, words) in [
        (INTERFACES, "pci 0000:81:00.1 igb_uio\n", "binds 0000:81:00.1 to \"igb_uio\""),
        (CONF, "NR_2M_PAGES=$((2 * 64))\n", "cannot tell how many pages"),
        (&nic_file(0, "net/eth7"), "", "eth0 and eth7 are one PCI device"),
        (&nic_file(1, "class"), "0x0c0330", "eth1 is not a NIC on the PCI bus"),
    ] {
        let server = Server::with_vfio();
        server.write(file, text);
        server.assert_refuses(words);
    }
    for (file, words) in [(CONF, "install dpdk"), (&nic_file(1, "iommu_group"), "no IOMMU")] {
        let server = Server::with_vfio();
        fs::remove_file(server.machine.path(file)).unwrap();
        server.assert_refuses(words);
    }
}
