//! The outside test suites, run in any directory. `.ci/install` puts them on the path.

use std::path::Path;

use crate::shell;

/// The cases that run on Linux with this configuration. On ext4 there is one more, `link_count_max`,
/// which skips itself where the C library knows no limit, as for anything under FUSE.
const PJDFSTEST_CASES: usize = 382;
const PJDFSTEST: &str = r#"
[features]
utimensat = {}
utime_now = {}
rename_ctime = {}
posix_fallocate = {}

[settings]
allow_remount = false
naptime = 0.02

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// Every kind of operation that fsx has, of up to four pages each, which keeps a debug build quick.
const FSX: &str = "
[opsize]
max = 16384

[weights]
read = 10
write = 10
mapread = 10
mapwrite = 5
truncate = 2
close_open = 1
invalidate = 1
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
";

/// Runs pjdfstest in a new directory under `dir`, and panics unless every case passes.
pub fn pjdfstest(dir: &Path) {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::write(scratch.path().join("config.toml"), PJDFSTEST).unwrap();
    let config = scratch.path().join("config.toml").display().to_string();
    let run = format!(r#"mkdir pjdfstest; NO_COLOR=1 pjdfstest -c {config} -p "$PWD/pjdfstest" | grep -v ' ok$'"#);
    let report = shell(dir, &run);
    assert!(report.contains(" 0 failed") && report.contains(&format!(" {PJDFSTEST_CASES} passed")), "{report}");
}

/// Runs so many seeded operations of fsx on a new file in `dir`, and panics unless all are right.
pub fn fsx(dir: &Path, operations: u32) {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::write(scratch.path().join("config.toml"), FSX).unwrap();
    let scratch = scratch.path().display();
    let report =
        shell(dir, &format!("fsx -f {scratch}/config.toml -P {scratch} -S 7049 -N {operations} fsx 2>&1 | tail -n 60"));
    assert!(report.contains("A-OK"), "{report}");
}
