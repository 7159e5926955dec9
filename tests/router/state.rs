//! Restarts on bad subscribers' files, and state folders that fail.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{FAIRWAY, stop, total, wait_for};
use crate::subscribers::Isp;
use crate::survival::star::{Star, WAN, config};
use crate::watch::eventually;
use crate::watch::metrics::{ADDRESS, get};

/// The circuit of the host behind `wan`.
const HOME: &str = "home,,Mast,198.18.2.1,,7,7\n";

/// An ISP's files, and a state folder that outlasts its routers.
struct Site {
    isp: Isp,
    parent: TempDir,
}

impl Site {
    fn new(rows: &str) -> Self {
        Self { isp: Isp::new(rows), parent: tempfile::tempdir().unwrap() }
    }

    fn folder(&self) -> PathBuf {
        self.parent.path().join("state")
    }

    fn store(&self) -> PathBuf {
        self.folder().join("fairway.db")
    }

    /// A router file with these further `keys` under `[subscribers]`.
    fn config(&self, keys: &str) -> String {
        let table = self.isp.table(&format!("ports = 'wan', buffers = 4096, {keys}"));
        let (folder, ports) = (self.folder(), config("rate = '1Gbit'"));
        format!("state = '{}'\nmetrics.listen = '{ADDRESS}'\n{table}{ports}", folder.display())
    }

    /// A router that drops the packets of unknown addresses.
    fn start(&self) -> Star {
        Star::of(Path::new(FAIRWAY), &self.config("unknown = 'drop'"))
    }
}

#[track_caller]
fn assert_forwards(star: &Star) {
    let stream = star.stream(WAN);
    stream.send(8);
    stream.assert_whole();
}

fn source(star: &Star) -> Value {
    star.router.stats().unwrap()["subscribers"]["source"].take()
}

fn plan_bps(star: &Star, id: &str) -> Value {
    let listing = star.router.subscribers().unwrap();
    let found = listing["circuits"].as_array().unwrap().iter().find(|own| own["id"] == id);
    found.map_or(Value::Null, |circuit| circuit["down"]["max_bps"].clone())
}

fn is_raised(star: &Star, metric: &str) -> bool {
    let page = get(&star.middle, ADDRESS, "/metrics").unwrap();
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("fairway_{metric} ")));
    value.unwrap().parse::<f64>().unwrap() == 1.0
}

#[track_caller]
fn assert_logs(star: &Star, text: &str) {
    eventually(text, || star.router.log().contains(text).then_some(()));
}

#[test]
fn restarts_on_bad_rows_and_broken_files_keep_the_last_good_plans() {
    let site = Site::new("other,,,198.19.0.1,,5,5\n");
    let star = site.start();
    site.isp.write_rows(HOME);
    star.order("reload");
    stop(star.router);

    for megabits in [20, 30] {
        site.isp.write_rows(&format!("home,,Mast,198.18.2.1,,fast,7\nnew,,,,,{megabits},5\n"));
        let star = site.start();
        let plans = ["home", "new"].map(|id| plan_bps(&star, id));
        assert_eq!(plans, [7_000_000, megabits * 1_000_000]);
        assert_eq!(source(&star), "files");
        stop(star.router);
    }

    site.isp.write_rows("");
    assert_eq!(plan_bps(&site.start(), "new"), 30_000_000);
    site.isp.write_rows(HOME);
    site.isp.write("network.json", "{ \"Mast\": {}, }");
    let star = site.start();
    assert_forwards(&star);
    assert_eq!(["home", "new"].map(|id| plan_bps(&star, id)), [7_000_000, 30_000_000]);
    assert!(is_raised(&star, "subscribers_fallback") && !is_raised(&star, "subscribers_unshaped"));
    assert!(star.order("stats").contains("these are the last good ones"));
    let log = star.router.log();
    assert!(log.contains("ERROR") && log.contains("network.json:1:15: this is not JSON"), "{log}");

    site.isp.write("network.json", "{ \"Mast\": {} }");
    assert!(star.order("reload").contains("1 removed"));
    assert!(!is_raised(&star, "subscribers_fallback"));
    stop(star.router);
}

#[test]
fn with_no_last_good_files_nobody_is_cut_off_and_a_good_reload_starts_the_shaping() {
    let site = Site::new("");
    site.isp.write("devices.csv", "");
    let star = site.start();
    assert_forwards(&star);
    assert!(source(&star) == "none" && is_raised(&star, "subscribers_unshaped"));
    assert!(star.order("stats").contains("NOBODY IS SHAPED"));
    assert_logs(&star, "nobody is shaped");
    assert_eq!(star.ask("reload").0, 2);
    assert_forwards(&star);

    site.isp.write_rows("other,,,198.19.0.1,,5,5\n");
    star.order("reload");
    assert!(source(&star) == "files" && !is_raised(&star, "subscribers_unshaped"));
    star.stream(WAN).send(8);
    wait_for(&star.router, |stats| total(stats, "/drops") == 8);
    stop(star.router);
}

#[test]
fn a_first_start_takes_a_header_alone_but_a_reload_may_not_empty_the_file() {
    let site = Site::new("");
    let star = Star::of(Path::new(FAIRWAY), &site.config("unknown = '5Mbit'"));
    assert_eq!(source(&star), "files");
    assert_forwards(&star);
    star.order("reload");
    site.isp.write_rows(HOME);
    star.order("reload");
    site.isp.write_rows("");
    assert_eq!((star.ask("reload").0, plan_bps(&star, "home")), (2, 7_000_000.into()));
    stop(star.router);
}

#[test]
fn check_and_strict_and_a_router_without_a_state_folder_refuse_broken_files() {
    let site = Site::new(HOME);
    stop(site.start().router);
    site.isp.write("devices.csv", "");
    let stateless = site.config("").split_once('\n').unwrap().1.to_owned();
    let ask = |command: &str, config: &str, folder: &str| {
        let file = site.parent.path().join("router.toml");
        fs::write(&file, config).unwrap();
        let mut fairway = Command::new(FAIRWAY);
        fairway.arg(command).arg(file).env("STATE_DIRECTORY", folder);
        // In a namespace without the file's interfaces, even a start that is not refused ends.
        let output = perf::rig::Namespace::new().unwrap().enter(|| Ok(fairway.output()?)).unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    for (command, config) in
        [("check", &site.config("")), ("run", &site.config("strict = true")), ("run", &stateless)]
    {
        let (status, said) = ask(command, config, "");
        assert!(status == 2 && said.contains("the file is empty"), "{said}");
    }

    site.isp.write_rows(HOME);
    assert!(ask("check", &stateless, "/one:/two").1.contains("state: /one\n"));
    let beside = format!("state: {}\n", site.folder().display());
    assert!(ask("check", &format!("state = 'state'\n{stateless}"), "/one").1.contains(&beside));
    assert_eq!(ask("check", &format!("state = ''\n{stateless}"), "").0, 2);
}

#[test]
fn a_store_of_version_1_gives_its_subscribers_and_a_locked_one_holds_up_no_reload() {
    let site = Site::new("");
    fs::create_dir(site.folder()).unwrap();
    let database = rusqlite::Connection::open(site.store()).unwrap();
    database.execute_batch(include_str!("../../store/tests/version-1.sql")).unwrap();
    let star = site.start();
    assert_eq!((source(&star), plan_bps(&star, "home")), ("last_good".into(), 7_000_000.into()));

    // A write waits 3 s for the lock, and then fails. So that has not happened when a reload ends.
    database.execute_batch("BEGIN EXCLUSIVE").unwrap();
    site.isp.write_rows(&HOME.replace('7', "9"));
    let started = Instant::now();
    star.order("reload");
    println!("a reload beside a locked store: {:.0?}", started.elapsed());
    assert!(!is_raised(&star, "state_failing"));
    assert_forwards(&star);
    drop(database);
    stop(star.router);
    site.isp.write_rows("");
    assert_eq!(plan_bps(&site.start(), "home"), 9_000_000);
}

#[test]
fn a_full_or_read_only_or_damaged_store_costs_a_warning() {
    // The small disk is mounted for this thread alone, and for the routers that it starts.
    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    let site = Site::new(HOME);
    let disk = site.parent.path();
    let mount_disk = |flags| mount(Some("tmpfs"), disk, Some("tmpfs"), flags, Some("size=256k"));
    mount_disk(MsFlags::empty()).unwrap();
    assert!(stop(site.start().router).contains("was missing"));

    let filler = disk.join("filler");
    std::io::copy(&mut std::io::repeat(0), &mut File::create(&filler).unwrap()).unwrap_err();
    for warning in ["disk is full", "readonly database"] {
        site.isp.write_rows("");
        let star = site.start();
        assert_eq!(plan_bps(&star, "home"), 7_000_000);
        site.isp.write_rows(&HOME.replace('7', "9"));
        star.order("reload");
        assert_logs(&star, warning);
        eventually("the metric", || is_raised(&star, "state_failing").then_some(()));
        assert_forwards(&star);
        assert!(stop(star.router).contains("the latest changes are not kept"));
        mount_disk(MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY).unwrap();
    }

    mount_disk(MsFlags::MS_REMOUNT).unwrap();
    fs::remove_file(filler).unwrap();
    let garbage = "not a database ".repeat(100);
    fs::write(site.store(), &garbage).unwrap();
    site.isp.write_rows("");
    let star = site.start();
    assert_forwards(&star);
    assert!(stop(star.router).contains("is set aside as fairway.db.damaged-1"));
    assert_eq!(fs::read_to_string(site.folder().join("fairway.db.damaged-1")).unwrap(), garbage);
    umount2(disk, MntFlags::MNT_DETACH).unwrap();
}
