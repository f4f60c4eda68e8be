//! `backup`, `restore` and `fsck`.

use crate::shell::Shell;

#[test]
fn a_backup_restores_to_the_same_tree_and_a_killed_store_is_sound() {
    let mut shell = Shell::new();
    shell.ok("mkdir t; head -c 5M /dev/urandom > t/big; ln -s big t/link; farwalk put -a t /t; farwalk backup saved");
    assert_eq!(shell.ok("stat -c %a saved; farwalk backup | farwalk restore --data piped"), "600\ndefault: restored\n");
    assert!(shell.fails(1, "farwalk fsck --data ../data").contains("another server"));
    shell.server.kill();
    assert!(shell.ok("farwalk fsck --data ../data").starts_with("default: sound"));

    shell.fails(1, "head -c 1M saved | farwalk restore --data cut");
    shell.fails(1, "farwalk restore --data piped saved");
    shell.fails(1, "farwalk fsck --data nothing");
    shell.ok("rm -r ../data; farwalk restore --data ../data saved");
    shell.server.resume();
    shell.ok("farwalk get -a /t copy");
    shell.assert_same_trees("t", "copy");
}

#[test]
fn damage_fails_fsck_and_leaves_a_local_file_as_it_was() {
    let mut shell = Shell::new();
    shell.ok("head -c 9M /dev/urandom | farwalk put - /f; mkdir out; echo old > out/f");
    shell.server.stop();
    shell.ok("for blob in $(find ../data -type f -size 4096k -path '*blobs*'); do
        echo damage | dd of=$blob bs=1 seek=1000 conv=notrunc status=none; done");
    shell.fails(1, "farwalk fsck --data ../data");
    assert_eq!(shell.json("farwalk --json fsck --data ../data")[0]["sound"], false);
    shell.server.resume();
    assert!(shell.fails(1, "farwalk get /f out").starts_with("farwalk: /f: Input/output error"));
    assert_eq!(shell.ok("ls -A out; cat out/f"), "f\nold\n");
}
