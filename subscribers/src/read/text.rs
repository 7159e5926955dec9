//! A whole file as text, whatever wrote it.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::Problem;

/// A file must stand still for this long, or its writer is taken to be at work.
const SETTLING: Duration = Duration::from_millis(50);

pub(super) const WRITE_WHOLE: &str =
    "try again once it is whole; a script should write under another name, and then rename";

pub(super) fn read(
    path: &Path,
    mebibytes: u64,
    warnings: &mut Vec<Problem>,
) -> Result<String, Problem> {
    let bytes = bytes(path, mebibytes)?;
    let (text, guessed_at) = settings::decode_any(&bytes);
    if let Some(offset) = guessed_at {
        let cause = "the file is not UTF-8, so its other bytes are read as Windows-1252";
        let problem = Problem::new(cause, "if a name looks wrong, save the file as UTF-8");
        warnings.push(problem.at(line_of(&text, offset)));
    }
    if let Some(offset) = text.find('\0') {
        let cause = "the file holds zero bytes, so it is half-written or is not text";
        let cure = "export it again as text; a workbook must be saved as CSV";
        return Err(Problem::new(cause, cure).at(line_of(&text, offset)));
    }
    if text.trim().is_empty() {
        return Err(Problem::new("the file is empty", WRITE_WHOLE));
    }
    Ok(text)
}

pub(super) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn bytes(path: &Path, mebibytes: u64) -> Result<Vec<u8>, Problem> {
    let unreadable = |error| {
        let cure =
            "check the path, which starts at the folder of the file that names it, and its mode";
        Problem::new(format!("cannot read the file: {error}"), cure)
    };
    // Opening a pipe could wait for ever.
    let named = fs::metadata(path).map_err(unreadable)?;
    if !named.is_file() {
        return Err(Problem::new("this is not a regular file", "name the file itself"));
    }
    let file = File::open(path).map_err(unreadable)?;
    let before = file.metadata().map_err(unreadable)?;
    if before.len() > mebibytes << 20 {
        let cause = format!("the file is larger than the limit of {mebibytes} MiB");
        return Err(Problem::new(cause, "check that this is the right file, or leave out columns"));
    }
    let mut bytes = Vec::with_capacity(before.len() as usize);
    (&file).take(before.len()).read_to_end(&mut bytes).map_err(unreadable)?;
    let age = before.modified().ok().and_then(|time| time.elapsed().ok());
    std::thread::sleep(SETTLING.saturating_sub(age.unwrap_or_default()));
    let state = |of: &Metadata| (of.len(), of.modified().ok());
    if state(&file.metadata().map_err(unreadable)?) != state(&before) {
        return Err(Problem::new("the file is being written", WRITE_WHOLE));
    }
    Ok(bytes)
}
