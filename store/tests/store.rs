//! The store on a real disk. The router's tests have the disks that are full or read-only.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use rusqlite::Connection;
use store::{Error, Store};
use tempfile::tempdir;

const FILE: &str = "fairway.db";
const PATIENCE: Duration = Duration::from_secs(60);

fn put(folder: &Path, content: &[u8]) -> Result<(), Error> {
    let (store, content) = (Store::open(folder), content.to_vec());
    store.put("greeting", || content);
    store.flush(PATIENCE)
}

fn get(folder: &Path) -> Result<Option<Vec<u8>>, Error> {
    Ok(Store::open(folder).get("greeting")?.map(|document| document.content))
}

fn run_sql(folder: &Path, sql: &str) {
    Connection::open(folder.join(FILE)).unwrap().execute_batch(sql).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

#[test]
fn a_document_outlasts_its_store_until_it_is_replaced_or_removed() {
    let parent = tempdir().unwrap();
    let folder = parent.path().join("not/yet");
    assert_eq!(get(&folder), Ok(None));
    assert!(!folder.exists(), "reading makes nothing");
    for content in [&b"one"[..], b"", b"\0\xff"] {
        put(&folder, content).unwrap();
        assert_eq!(get(&folder).unwrap().unwrap(), content);
    }
    let store = Store::open(&folder);
    store.remove("greeting");
    assert_eq!(store.get("greeting"), Ok(None));
}

#[test]
fn a_store_of_version_1_opens_and_the_same_content_is_not_written_again() {
    let folder = tempdir().unwrap();
    run_sql(folder.path(), include_str!("version-1.sql"));
    for _ in 0..2 {
        let document = Store::open(folder.path()).get("greeting").unwrap().unwrap();
        assert_eq!(document.content, b"hello");
        assert_eq!(document.changed, SystemTime::UNIX_EPOCH + Duration::from_secs(1_790_000_000));
        put(folder.path(), b"hello").unwrap();
    }
    put(folder.path(), b"new").unwrap();
    assert_eq!(get(folder.path()).unwrap().unwrap(), b"new");
}

#[test]
fn a_store_from_a_newer_release_is_left_untouched() {
    for journal in ["DELETE", "WAL"] {
        let folder = tempdir().unwrap();
        run_sql(folder.path(), include_str!("version-1.sql"));
        run_sql(
            folder.path(),
            &format!("PRAGMA user_version = 99; PRAGMA journal_mode = {journal}"),
        );
        let before = fs::read(folder.path().join(FILE)).unwrap();
        for error in [put(folder.path(), b"new").unwrap_err(), get(folder.path()).unwrap_err()] {
            assert!(error.to_string().contains("from a newer release"), "{error}");
        }
        assert_eq!(fs::read(folder.path().join(FILE)).unwrap(), before);
    }
}

#[test]
fn each_damaged_file_is_set_aside_whole_under_a_name_of_its_own() {
    fn edit(folder: &Path, change: fn(&mut Vec<u8>)) {
        let mut bytes = fs::read(folder.join(FILE)).unwrap();
        change(&mut bytes);
        fs::write(folder.join(FILE), bytes).unwrap();
    }
    let damages: [fn(&Path); 6] = [
        |folder| edit(folder, |bytes| bytes.fill(b'?')),
        |folder| edit(folder, |bytes| bytes.truncate(5000)),
        |folder| edit(folder, |bytes| bytes[4096..].fill(0)),
        |folder| edit(folder, |bytes| *bytes.iter_mut().rfind(|it| **it == b'x').unwrap() = b'y'),
        |folder| run_sql(folder, "DROP TABLE documents"),
        |folder| run_sql(folder, "PRAGMA application_id = 0; PRAGMA user_version = 0"),
    ];
    let (folder, mut damaged) = (tempdir().unwrap(), Vec::new());
    let folder = folder.path();
    for (damage, is_read_first) in damages.iter().flat_map(|it| [(it, true), (it, false)]) {
        put(folder, &[b'x'; 20_000]).unwrap();
        damage(folder);
        damaged.push(fs::read(folder.join(FILE)).unwrap());
        if is_read_first {
            assert!(get(folder).unwrap_err().to_string().contains("is set aside as"));
        }
        put(folder, b"new").unwrap();
        assert_eq!(get(folder).unwrap().unwrap(), b"new");
    }
    for (number, bytes) in (1..).zip(damaged) {
        let aside = folder.join(format!("{FILE}.damaged-{number}"));
        assert!(fs::read(&aside).unwrap() == bytes, "{number}");
        assert_eq!(mode(&aside), 0o600);
    }
}

#[test]
fn only_the_owner_may_read_it_but_a_folder_that_others_use_keeps_its_mode() {
    let parent = tempdir().unwrap();
    let folder = parent.path().join("state");
    let modes = || [mode(&folder), mode(&folder.join(FILE))];
    let open_up = || {
        for path in [&folder, &folder.join(FILE)] {
            fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
        }
    };
    put(&folder, b"new").unwrap();
    assert_eq!(modes(), [0o700, 0o600]);
    open_up();
    put(&folder, b"opened").unwrap();
    assert_eq!(modes(), [0o700, 0o700]);
    open_up();
    fs::write(folder.join("router.toml"), "").unwrap();
    put(&folder, b"shared").unwrap();
    assert_eq!(modes(), [0o755, 0o700]);
}

#[test]
fn a_write_that_failed_is_made_once_the_folder_is_mended() {
    let parent = tempdir().unwrap();
    let folder = parent.path().join("state");
    fs::write(&folder, "a file in the folder's place").unwrap();
    let store = Store::open(&folder);
    store.put("greeting", || b"hello".to_vec());
    assert!(store.flush(PATIENCE).is_err() && store.is_failing());
    fs::remove_file(&folder).unwrap();
    assert!(store.flush(PATIENCE).is_ok() && !store.is_failing());
    assert_eq!(get(&folder).unwrap().unwrap(), b"hello");
}

#[test]
fn a_stuck_write_holds_up_no_caller_and_only_the_latest_change_waits_behind_it() {
    let folder = tempdir().unwrap();
    let (store, (release, stuck)) = (Store::open(folder.path()), mpsc::channel());
    let (entered, is_entered) = mpsc::channel();
    store.put("greeting", move || entered.send(()).map(|()| stuck.recv().unwrap()).unwrap());
    is_entered.recv().unwrap();
    store.put("greeting", || unreachable!("the next change overtakes this one"));
    store.put("greeting", || b"latest".to_vec());
    let error = store.flush(Duration::from_millis(10)).unwrap_err();
    assert!(error.to_string().contains("did not answer"), "{error}");
    release.send(b"first".to_vec()).unwrap();
    store.flush(PATIENCE).unwrap();
    assert_eq!(get(folder.path()).unwrap().unwrap(), b"latest");
}

#[test]
fn several_stores_can_start_and_write_in_one_folder_at_once() {
    let parent = tempdir().unwrap();
    let (folder, names) = (parent.path().join("state"), ["a", "b", "c"]);
    let stores = names.map(|_| Store::open(&folder));
    stores.iter().zip(names).for_each(|(store, name)| store.put(name, move || name.into()));
    stores.iter().for_each(|store| store.flush(PATIENCE).unwrap());
    for name in names {
        assert_eq!(stores[0].get(name).unwrap().unwrap().content, name.as_bytes());
    }
}
