//! A panic on any thread ends the process, so that no half-dead gateway lingers.
//!
//! A hook does that in every profile. `panic = "abort"` in the dev profile would compile each dependency twice, since
//! tests must unwind.

use std::{panic, process};

pub fn abort_on_panic() {
    let print_message = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        print_message(info);
        process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;
    use std::{env, thread};

    use rustix::process::{Resource, Rlimit, setrlimit};

    /// The test runs itself again, as the process that panics.
    #[test]
    fn a_panic_on_another_thread_ends_the_process() {
        if env::var_os("IS_TO_PANIC").is_some() {
            setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
            super::abort_on_panic();
            let _ = thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        let mut itself = Command::new(env::current_exe().unwrap());
        let output = itself.args(["--nocapture", "cli::panics"]).env("IS_TO_PANIC", "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("on purpose"));
    }
}
