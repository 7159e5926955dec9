//! The package under a live systemd, by the commands of the operator's guide.

mod guide;
mod server;
mod traffic;

use self::guide::*;
use self::server::{Nics, Server};

const FILE: &str = "/etc/fairway/router.toml";
const BOOT_UNIT: &str = "fairway-fail-open";
const RUNS_ON: &str = "The old Fairway runs on";

impl Server {
    fn until_router_forwards(&self) {
        self.until("systemctl is-active fairway");
        self.until("[ $(fairway fail-open status | grep -c 'a router forwards') = 2 ]");
    }

    fn survives_a_kill(&self) {
        let killed = self.router();
        self.under_traffic("kill -9", || {
            self.run(&format!("kill -9 {killed}"));
            self.until(&format!("[ ! -e /proc/{killed} ]"));
            self.until_router_forwards();
        });
    }

    /// Follows a section that installs `version` over a router that fails open.
    fn changes_package(&self, section: Section, version: &str) {
        let old = self.router();
        self.under_traffic(section.0, || {
            assert!(self.follow_with(section, version).contains("Restarting Fairway"));
            self.until_router_forwards();
        });
        assert!(self.installed_version() == version && self.router() != old);
    }

    fn reboots_with_the_kernel_forwarding_first(&self) {
        // Fairway is held back, so that what forwards until then can only be the kernel.
        let folder = "/etc/systemd/system/fairway.service.d";
        self.run(&format!("mkdir {folder}"));
        self.write(
            &format!("{folder}/held.conf"),
            "[Service]\nTimeoutStartSec=600\nExecStartPre=sh -c 'until [ -e /run/go ]; do sleep 1; done'\n",
        );
        self.reboot();
        self.assert_does_not_shape();
        assert_eq!(self.router(), 0);
        let done = |unit| self.property(unit, "ActiveEnterTimestampMonotonic").parse::<f64>();
        let [kernel, network] = [BOOT_UNIT, "networking"].map(|unit| done(unit).unwrap() / 1e6);
        println!(
            "the kernel forwarded {kernel:.1} s into the boot; the network was up at {network:.1} s"
        );
        assert!(!self.property(BOOT_UNIT, "After").contains("sysinit.target"));

        self.under_traffic("taking over", || {
            self.run("touch /run/go");
            self.until_router_forwards();
        });
        self.run(&format!("rm -r {folder} && systemctl daemon-reload"));
    }

    /// With no router running.
    fn the_boot_unit_undoes_nothing_and_waits_for_late_interfaces(&self) {
        self.under_traffic("the boot unit's stop and start", || {
            self.run(&format!("systemctl stop {BOOT_UNIT} && systemctl start {BOOT_UNIT}"));
        });
        self.run("rmmod virtio_net");
        self.run(&format!("systemctl restart --no-block {BOOT_UNIT}"));
        self.until(&format!("journalctl -b -u {BOOT_UNIT} | grep 'no interface enp1s0'"));
        self.assert_forwards_nothing();
        self.run("modprobe virtio_net");
        self.until(&format!("systemctl is-active {BOOT_UNIT}"));
        self.assert_forwards();
    }
}

#[test]
#[ignore = "boots a QEMU guest: make test-service"]
fn a_bare_server_is_installed_shapes_reboots_is_upgraded_and_goes_back() {
    let server = Server::boot(Nics::Virtio);
    assert!(server.follow(INSTALL).contains("fairway init"));
    let (wrote, refusal) = server.attempt("fairway init enp1s0 enp3s0");
    assert!(!wrote && refusal.contains("enp3s0 holds the default route"));
    server.follow(INIT);
    // What `init` wrote runs before any subscriber is listed.
    server.run(&format!("fairway doctor {FILE} && systemctl start fairway"));
    server.assert_forwards();
    server.run("systemctl stop fairway");
    server.follow(SUBSCRIBERS);
    server.follow(START);
    assert_eq!(server.run("stat -c %a /var/lib/fairway").trim(), "700");
    server.until_router_forwards();
    server.network.carries_udp();

    server.assert_does_not_shape();
    assert!(server.follow(OBSERVE).contains("First customer"));
    assert!(server.json("subscribers")["circuits"][0]["down"]["packets"].as_u64() > Some(0));
    server.under_traffic("the change to shaping", || server.follow(SHAPE));
    server.assert_shapes();

    server.survives_a_kill();
    server.assert_shapes();
    server.changes_package(UPGRADE, &server.versions.next);
    server.assert_shapes();

    // A bad export holds an upgrade's restart back, and a reboot falls back on the last good one.
    let (circuits, running) = ("/etc/fairway/ShapedDevices.csv", server.router());
    server.run(&format!("cp {circuits} /root/good.csv && truncate --size 0 {circuits}"));
    let again = format!("dpkg --install fairway_{}_amd64.deb", server.versions.next);
    assert!(server.run(&again).contains(RUNS_ON) && server.router() == running);
    server.reboots_with_the_kernel_forwarding_first();
    server.assert_shapes();
    server.run(&format!("cp /root/good.csv {circuits}"));

    server.changes_package(BACK_TO_PREVIOUS, &server.versions.current);
    server.follow(BACK_TO_OBSERVING);
    server.assert_does_not_shape();
    server.under_traffic("a stop", || server.follow(BACK_TO_KERNEL));
    assert_eq!(server.router(), 0);
    server.the_boot_unit_undoes_nothing_and_waits_for_late_interfaces();

    server.run("systemctl enable --now fairway");
    let said = server.under_traffic("the removal", || server.follow(REMOVE));
    assert!(said.contains("UNTIL THE NEXT BOOT") && server.router() == 0);
    server.run("test -d /var/lib/fairway");
    server.follow(PURGE);
    server.run(&format!("test ! -e /var/lib/fairway && test -e {FILE} && test -e {circuits}"));
    server.run("! find /etc/systemd -name '*fairway*' | grep .");
    server.assert_forwards();
    for command in said.lines().filter(|line| line.starts_with("    sudo ")) {
        server.run(command);
    }
    server.run("! ip link | grep xdp");
    server.assert_forwards_nothing();
    server.assert_no_long_gap();
}

#[test]
#[ignore = "boots a QEMU guest: make test-service"]
fn the_release_is_upgraded_and_gone_back_to_and_vfio_pci_outlasts_a_reboot() {
    let server = Server::boot(Nics::Intel);
    server.follow_with(INSTALL, &server.versions.released);
    server.run("ip link set enp1s0 up && ip link set enp2s0 up");
    let config = server.network.config("net_af_packet#,iface=port#");
    server.write(FILE, &config.replace("port0", "enp1s0").replace("port1", "enp2s0"));
    server.run("systemctl start fairway");

    let old = server.router();
    let said = server.under_traffic("the upgrade from the release", || server.follow(UPGRADE));
    assert!(said.contains(RUNS_ON) && server.router() == old);
    assert_eq!(server.installed_version(), server.versions.current);
    server.run(&format!("systemctl restart fairway && systemctl is-enabled {BOOT_UNIT}"));
    server.assert_forwards();
    let (removed, refusal) = server.attempt("apt-get remove fairway");
    assert!(!removed && refusal.contains("would stop the traffic"));
    server.assert_forwards();

    for section in [FROM_RELEASE, INIT, SUBSCRIBERS, START, SHAPE] {
        server.follow(section);
    }
    server.assert_shapes();
    server.survives_a_kill();
    server.follow(BACK_TO_RELEASE);
    assert_eq!(server.installed_version(), server.versions.released);
    server.assert_forwards();

    server.follow(UPGRADE);
    server.follow(FROM_RELEASE);
    server.follow(VFIO);
    server.follow(SHAPE);
    server.assert_shapes();
    server.reboot();
    server.until("systemctl is-active fairway");
    let nics = server.json("devices");
    let drivers = [0, 1, 2].map(|nic| nics["devices"][nic]["driver"].as_str());
    assert_eq!(drivers, ["vfio-pci", "vfio-pci", "e1000e"].map(Some));
    server.run(
        "awk '/^HugePages_(Total|Free)/ { n[i++] = $2 } END { exit n[0] <= n[1] }' /proc/meminfo",
    );
    server.assert_shapes();
    server.run("! systemctl --failed | grep -E 'fairway|dpdk'");
    server.assert_no_long_gap();
}
