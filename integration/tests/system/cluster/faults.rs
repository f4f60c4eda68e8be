//! Three servers and nine clients under load, through one fault after another.

use std::time::{Duration, Instant};

use farwalk_integration::MountProcess;
use futures::future::join_all;
use rustix::process::Signal;

use super::{
    fleet::{EXPORTS, Fleet},
    load::{self, Load},
};

/// Longer than a server's lease.
const LONG_OUTAGE: Duration = Duration::from_secs(8);

struct Trial {
    loads: Vec<Load>,
    fleet: Fleet,
}

impl Trial {
    /// The server that has the first export, once the fleet has recovered from the last fault.
    async fn victim(&self) -> usize {
        self.fleet.until_even().await;
        join_all(self.loads.iter().map(Load::until_it_advances)).await;
        self.fleet.owner(EXPORTS[0]).unwrap()
    }

    /// Returns how many of the locks were kept. The times are for the reader; the benchmark measures them.
    async fn until_all_is_served(&mut self, after: &str) -> usize {
        let started = Instant::now();
        join_all(self.loads.iter().map(Load::until_it_advances)).await;
        let waited = started.elapsed();
        let kept = join_all(self.loads.iter_mut().map(Load::check_what_is_held))
            .await
            .into_iter()
            .filter(|kept| *kept)
            .count();
        println!("after {after}: served within {waited:.1?}, with {kept} of {} locks kept", self.loads.len());
        kept
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn no_fault_loses_repeats_or_hides_a_change() {
    let fleet = Fleet::start().await;
    let mut trial = Trial { loads: join_all(EXPORTS.map(|export| Load::start(fleet.builder(export)))).await, fleet };

    let victim = trial.victim().await;
    trial.fleet.servers[victim].stop();
    assert_eq!(trial.until_all_is_served("SIGTERM").await, EXPORTS.len());
    trial.fleet.servers[victim].resume();

    let victim = trial.victim().await;
    trial.fleet.servers[victim].kill();
    trial.until_all_is_served("SIGKILL").await;
    trial.fleet.servers[victim].resume();

    let victim = trial.victim().await;
    trial.fleet.servers[victim].signal(Signal::STOP);
    trial.until_all_is_served("SIGSTOP").await;
    trial.fleet.servers[victim].signal(Signal::CONT);

    let victim = trial.victim().await;
    trial.fleet.database_links[victim].pause();
    trial.until_all_is_served("a cut between the owner and the database").await;
    assert_ne!(trial.fleet.owner(EXPORTS[0]), Some(victim));
    // What the old owner had sent arrives now.
    trial.fleet.database_links[victim].restore();

    for (outage, name) in [(Duration::ZERO, "a crash of the database"), (LONG_OUTAGE, "a long outage of the database")]
    {
        trial.victim().await;
        trial.fleet.store.postgres.crash();
        tokio::time::sleep(outage).await;
        trial.fleet.store.postgres.resume();
        trial.until_all_is_served(name).await;
    }

    let victim = trial.victim().await;
    trial.fleet.s3_link.refuse();
    tokio::time::sleep(LONG_OUTAGE).await;
    // Writes that wait for S3 do not hold up a handover.
    trial.fleet.servers[victim].stop();
    trial.fleet.s3_link.restore();
    trial.until_all_is_served("an outage of S3").await;
    trial.fleet.assert_sound();

    let Trial { loads, mut fleet } = trial;
    let rounds = join_all(loads.into_iter().map(Load::finish)).await;
    // A server that has cached nothing reads it all back.
    (0..3).filter(|index| *index != victim).for_each(|index| fleet.servers[index].stop());
    fleet.servers[victim].resume();
    for (export, rounds) in EXPORTS.into_iter().zip(rounds) {
        load::audit(&fleet.builder(export).connect().await.unwrap(), rounds).await;
    }
    fleet.assert_sound();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs FUSE, PostgreSQL and SeaweedFS"]
async fn a_mount_keeps_its_open_files_and_working_directory_when_the_owner_is_killed() {
    let fleet = Fleet::start().await;
    let (mut command, owner) = (fleet.servers[0].command(), fleet.owner(EXPORTS[0]).unwrap());
    command.env("FARWALK_SERVER", fleet.addresses()).env("FARWALK_EXPORT", EXPORTS[0]);
    let script = format!(
        "mkdir dir; cd dir; echo kept > nameless; exec 3> log 4< nameless; rm nameless
         echo before >&3
         kill -9 {}
         echo after >&3; exec 3>&-; mkdir made
         cat log - <&4; ls",
        fleet.servers[owner].pid()
    );
    assert_eq!(MountProcess::start(command).shell(&script).trim_end(), "before\nafter\nkept\nlog\nmade");
    assert_ne!(fleet.owner(EXPORTS[0]), Some(owner));
    fleet.assert_sound();
}
