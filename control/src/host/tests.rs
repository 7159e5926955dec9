use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::Severity::{Advice, Fault, Warning};
use super::*;

const NIC: &str = "sys/bus/pci/devices/0000:81:00.0";
const PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

/// Two nodes of two cores with two threads each, and a NIC on node 1.
struct Server {
    machine: Machine,
    plan: Plan,
    _root: TempDir,
}

impl Server {
    fn ready() -> Self {
        let root = tempfile::tempdir().unwrap();
        let file = root.path().join("router.toml");
        fs::write(&file, "[[port]]\nname = 'p'\ndevice = '81:00.0'\nbridge = 'p'\n").unwrap();
        let plan = Plan { workers: vec![1], ..RouterConfig::load(&file).unwrap().plan() };
        let server = Self { machine: Machine { root: root.path().to_owned() }, plan, _root: root };
        server.add_device("0000:81:00.0", "0x020000", "vfio-pci");
        server.add_device("0000:80:01.0", "0x060400", "pcieport");
        for (file, text) in [
            ("cpu/online", "0-7"),
            ("cpu/isolated", "1,5"),
            ("cpu/cpu1/topology/thread_siblings_list", "1,5"),
            ("cpu/cpu5/topology/thread_siblings_list", "1,5"),
            ("node/node0/cpulist", "2-3,6-7"),
            ("node/node1/cpulist", "0-1,4-5"),
            ("node/node0/hugepages/hugepages-2048kB/free_hugepages", "4096"),
        ] {
            server.write(&format!("sys/devices/system/{file}"), text);
        }
        server.write(&format!("{PAGES}/free_hugepages"), "1024");
        server.write("dev/vfio/7", "");
        server.write("sys/module/vfio_iommu_type1/refcnt", "0");
        server.write("proc/self/status", "Name:\tfairway\nCapEff:\t000001ffffffffff");
        server.write("proc/self/limits", "Max locked memory         8388608   8388608   bytes");
        server
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.machine.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    fn link(&self, path: &str, target: Option<&str>) {
        let _ = fs::remove_file(self.machine.path(path));
        target.inspect(|to| symlink(format!("../{to}"), self.machine.path(path)).unwrap());
    }

    fn add_device(&self, address: &str, class: &str, driver: &str) {
        let file = |name| format!("sys/bus/pci/devices/{address}/{name}");
        for (name, text) in
            [("class", class), ("vendor", "0x8086"), ("device", "0x1572"), ("numa_node", "1")]
        {
            self.write(&file(name), text);
        }
        self.link(&file("driver"), Some(driver));
        self.link(&file("iommu_group"), Some("7"));
        self.write(&format!("sys/kernel/iommu_groups/7/devices/{address}"), "");
    }

    fn complaints(&self) -> Vec<Finding> {
        self.machine
            .examine(&self.plan, &dataplane::Buffers::default())
            .into_iter()
            .filter(|found| found.cure.is_some())
            .collect()
    }

    #[track_caller]
    fn is_told(&self, severity: Severity, text: &str, cure: &str) {
        let complaints = self.complaints();
        let first = complaints.first().expect("a complaint");
        assert_eq!(first.severity, severity, "{complaints:#?}");
        assert!(
            first.text.contains(text) && first.cure.as_ref().unwrap().contains(cure),
            "{complaints:#?}"
        );
    }

    #[track_caller]
    fn is_well(&self) {
        assert!(self.complaints().is_empty(), "{:#?}", self.complaints());
    }
}

#[test]
fn nics_are_listed_and_other_devices_are_not() {
    let server = Server::ready();
    server.add_device("0000:00:03.0", "0x020000", "virtio-pci");
    server.write("sys/bus/pci/devices/0000:00:03.0/virtio0/net/eth0/mtu", "1500");
    server.write("sys/bus/pci/devices/0000:00:03.0/numa_node", "-1");
    server.link("sys/bus/pci/devices/0000:00:03.0/iommu_group", None);
    let expected = serde_json::json!([
        { "address": "0000:00:03.0", "id": "8086:1572", "driver": "virtio-pci",
          "numa_node": null, "iommu_group": null, "interfaces": ["eth0"] },
        { "address": "0000:81:00.0", "id": "8086:1572", "driver": "vfio-pci",
          "numa_node": 1, "iommu_group": 7, "interfaces": [] },
    ]);
    assert_eq!(serde_json::json!(server.machine.nics()), expected);
}

#[test]
fn each_step_towards_a_usable_nic_is_named() {
    let server = Server::ready();
    server.is_well();
    fs::remove_dir_all(server.machine.path("sys/module")).unwrap();
    server.is_told(Fault, "no IOMMU driver", "modprobe vfio_iommu_type1");
    server.write("sys/kernel/iommu_groups/7/name", "vfio-noiommu");
    server.is_told(Fault, "noiommu-7 is missing", "container");
    server.write("dev/vfio/noiommu-7", "");
    server.is_told(Advice, "has no IOMMU", "intel_iommu=on");
    server.write("sys/kernel/iommu_groups/7/name", "");

    server.link(&format!("{NIC}/driver"), None);
    server.is_told(Fault, "bound to no driver", "--bind vfio-pci 0000:81:00.0");
    server.link(&format!("{NIC}/driver"), Some("i40e"));
    server.write(&format!("{NIC}/net/ens1/mtu"), "1500");
    server.is_told(Fault, "bound to i40e", "ip link set ens1 down");
    server.add_device("0000:81:00.1", "0x020000", "i40e");
    server.is_told(Fault, "group 7 is not viable", "--bind vfio-pci 0000:81:00.1");
    server.link(&format!("{NIC}/iommu_group"), None);
    server.is_told(Fault, "the IOMMU is off", "intel_iommu=on");
    fs::remove_dir_all(server.machine.path(NIC)).unwrap();
    server.is_told(Fault, "no PCI device 0000:81:00.0", "fairway devices");
}

#[test]
fn a_guest_without_an_iommu_is_led_to_no_iommu_mode() {
    let server = Server::ready();
    server.write("proc/cpuinfo", "flags : fpu hypervisor avx2");
    server.link(&format!("{NIC}/iommu_group"), None);
    server.link(&format!("{NIC}/driver"), None);
    server.is_told(Fault, "VFIO is not loaded", "sudo modprobe vfio");
    server.write("sys/module/vfio/refcnt", "0");
    server.is_told(Fault, "it needs UIO", "--bind uio_pci_generic");
    server.write(&format!("{NIC}/vendor"), "0x1d0f");
    server.is_told(Fault, "it needs UIO", "--bind igb_uio");
    server.write("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "N");
    server.is_told(Fault, "virtual machine has no IOMMU", "enable_unsafe_noiommu_mode");
    server.write("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    server.is_told(Advice, "has no IOMMU", "virtual IOMMU");
    server.write("proc/self/status", "CapEff:\t0000000000207000");
    server.is_told(Fault, "lacks: CAP_SYS_RAWIO", "grant CAP_SYS_RAWIO");
}

#[test]
fn a_mellanox_nic_stays_with_linuxs_driver_and_needs_its_verbs() {
    let server = Server::ready();
    server.write(&format!("{NIC}/vendor"), "0x15b3");
    server.write(&format!("{NIC}/device"), "0x1007");
    server.is_told(Fault, "bound to vfio-pci", "--bind mlx4_core 0000:81:00.0");
    server.write(&format!("{NIC}/device"), "0x1017");
    server.is_told(Fault, "bound to vfio-pci", "--bind mlx5_core 0000:81:00.0");
    server.link(&format!("{NIC}/driver"), Some("mlx5_core"));
    server.link(&format!("{NIC}/iommu_group"), None);
    server.is_told(Fault, "no verbs device", "modprobe -a mlx5_ib ib_uverbs");
    server.write(&format!("{NIC}/infiniband_verbs/uverbs1/dev"), "231:193");
    server.is_told(Fault, "/dev/infiniband/uverbs1 is missing", "container");
    server.write("dev/infiniband/uverbs1", "");
    server.is_well();
}

#[test]
fn an_e810_needs_its_ddp_package_unpacked() {
    let server = Server::ready();
    server.write(&format!("{NIC}/device"), "0x159b");
    server.is_told(Fault, "ice.pkg, is missing", "firmware-misc-nonfree");
    server.write("lib/firmware/intel/ice/ddp/ice.pkg.zst", "");
    server.is_told(Fault, "ice.pkg, is missing", "zstdcat /lib/firmware/intel/ice/ddp/ice.pkg.zst");
    server.write("lib/firmware/updates/intel/ice/ddp/ice.pkg", "");
    server.is_well();
}

#[test]
fn a_vf_is_told_how_to_be_trusted() {
    let server = Server::ready();
    server.write(&format!("{NIC}/device"), "0x154c");
    server.is_told(Advice, "is a VF", "on the host that has its PF");
    let pf = "sys/bus/pci/devices/0000:80:01.0";
    server.write(&format!("{pf}/net/ens1/mtu"), "1500");
    server.link(&format!("{NIC}/physfn"), Some("0000:80:01.0"));
    server.link(&format!("{pf}/virtfn2"), Some("0000:81:00.1"));
    server.link(&format!("{pf}/virtfn3"), Some("0000:81:00.0"));
    server.is_told(Advice, "is a VF", "sudo ip link set ens1 vf 3 trust on spoofchk off");
}

#[test]
fn a_cure_installs_the_script_that_it_runs() {
    let server = Server::ready();
    server.link(&format!("{NIC}/driver"), None);
    server.is_told(Fault, "no driver", "apt-get install dpdk pciutils && sudo dpdk-devbind.py");
    server.write("usr/bin/dpdk-devbind.py", "");
    server.is_told(Fault, "no driver", "sudo modprobe vfio-pci && sudo dpdk-devbind.py");
}

#[test]
fn huge_pages_of_any_size_count_but_only_on_the_nics_node() {
    let server = Server::ready();
    server.write(&format!("{PAGES}/free_hugepages"), "0");
    server.is_told(Fault, "0 MB of huge pages are free on node 1", "--node 1 --reserve");
    server.write(&format!("{PAGES}/free_hugepages"), "64");
    server.write(&format!("{PAGES}/nr_hugepages"), "5120");
    server.is_told(Warning, "queues may be cut short", "--reserve 10");
    server.write(&format!("{PAGES}/../hugepages-1048576kB/free_hugepages"), "2");
    server.is_well();
}

#[test]
fn the_memlock_limit_binds_only_those_without_the_capability() {
    let server = Server::ready();
    server.write("proc/self/status", "CapEff:\t0000000000003000");
    server.is_told(Fault, "may lock 8 MB", "ulimit -l");
    server.write("proc/self/limits", "Max locked memory   unlimited   unlimited   bytes");
    server.is_well();
}

#[test]
fn workers_belong_on_whole_cores_near_the_nic() {
    let mut server = Server::ready();
    for (workers, severity, text, cure) in [
        (vec![8], Fault, "core 8 is offline", "cpu8/online"),
        (vec![3], Warning, "not on the NUMA node", "among 0,1,4,5"),
        (vec![1, 5], Warning, "cores 1 and 5 are two threads", "lscpu"),
        (vec![4], Advice, "other programs", "add 4 to `isolcpus=`"),
    ] {
        server.plan.workers = workers;
        server.is_told(severity, text, cure);
    }
    server.plan.workers = vec![1];
    server.write("sys/devices/system/cpu/isolated", "1");
    server.is_told(Advice, "sibling", "add 1,5 to");

    let default = |allowed: &[usize]| server.machine.default_worker(&server.plan.ports, allowed);
    assert_eq!([default(&[0, 2, 4, 7]), default(&[2, 7])], [4, 7]);
}

#[test]
fn a_nic_has_one_router_at_a_time() {
    let server = Server::ready();
    let take = || DeviceLocks::take(&server.machine, &server.plan);
    let first = take().unwrap();
    assert!(take().err().unwrap().cause().contains("another router is using 0000:81:00.0"));
    drop(first);
    assert!(take().is_ok());
}
