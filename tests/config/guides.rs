//! The guides in docs/guides: their configurations are whole, and their trials give the output that they show.

use std::path::{Path, PathBuf};
use std::process::Command;

use modgate::config::{Config, ListenOn};
use modgate::engine::Broadcast;

use crate::markdown::{Page, pages_in};
use crate::support::{self, Gateway, Port, Process, Wire, eventually};
use crate::{repository, valid};

/// Where the guides' simulated network device listens.
const SIMULATED_DEVICE: &str = "127.0.0.1:5021";

fn guides() -> Vec<PathBuf> {
    let mut pages = pages_in(&repository().join("docs/guides"));
    pages.retain(|page| !page.ends_with("README.md"));
    assert!(!pages.is_empty());
    pages
}

fn blocks<'a>(page: &'a Page, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.blocks.iter().filter(move |block| block.language == language).map(|block| block.text.as_str())
}

/// Every TOML block but Telegraf's.
fn configurations(page: &Page) -> Vec<&str> {
    blocks(page, "toml").filter(|text| !text.starts_with("[[inputs.")).collect()
}

#[test]
fn each_guide_is_listed_and_has_a_whole_configuration_with_no_warning_and_no_broadcasts() {
    let index = std::fs::read_to_string(repository().join("docs/guides/README.md")).unwrap();
    for path in guides() {
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(index.contains(&format!("]({name})")), "docs/guides/README.md lacks {name}");
        let page = Page::read(&path);
        assert!(!configurations(&page).is_empty(), "{name} has no configuration");
        for Config { listeners, buses, warnings, .. } in configurations(&page).into_iter().map(valid) {
            assert!(warnings.is_empty(), "{name}: {warnings:?}");
            assert!(!listeners.is_empty() && !buses.is_empty(), "{name}: a listener or a bus is missing");
            assert!(listeners.iter().all(|listener| listener.routes.broadcast == Broadcast::Off), "{name} broadcasts");
        }
    }
}

#[test]
fn each_guides_trial_reads_and_writes_as_its_page_shows() {
    for path in guides() {
        println!("{}", path.display());
        let page = Page::read(&path);
        let trial = Trial::start(&page);
        let samples = samples(&page);
        assert!(!samples.is_empty(), "it shows no read or write");
        for (command, shown) in samples {
            // A gateway that only listens has no values until the master has polled.
            eventually(|| {
                let printed = trial.run(command);
                let same = steady_part(command, &printed) == steady_part(command, &shown);
                same.then_some(()).ok_or(format!("`{command}` printed:\n{printed}but the page has:\n{shown}"))
            });
        }
    }
}

/// Each `read` and `write` that a page shows, with the lines under it.
fn samples(page: &Page) -> Vec<(&str, String)> {
    let mut samples: Vec<(&str, String)> = Vec::new();
    for line in blocks(page, "console").flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => samples.push((command, String::new())),
            None => samples.last_mut().unwrap().1.extend([line, "\n"]),
        }
    }
    samples.retain(|(command, _)| command.starts_with("modgate read") || command.starts_with("modgate write"));
    samples
}

/// The output without the values of input registers, which move.
fn steady_part<'a>(command: &str, output: &'a str) -> Vec<Vec<&'a str>> {
    let moves = |line: &str| command.contains("--input") && line.starts_with(|c: char| c.is_ascii_digit());
    output
        .lines()
        .map(|line| line.split_whitespace().take(if moves(line) { 2 } else { usize::MAX }).collect())
        .collect()
}

/// A page's `modgate simulate` and `modgate run`, moved to free ports and a folder of their own.
struct Trial {
    gateway: Gateway,
    /// Each listener's name, and the address under which the page reaches it.
    listeners: Vec<(String, String)>,
    _simulator: Process,
    _controller: (Port, Wire),
    _folder: tempfile::TempDir,
}

impl Trial {
    fn start(page: &Page) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let text = configurations(page)[0];
        std::fs::write(folder.path().join("modgate.toml"), text).unwrap();
        let script = blocks(page, "sh").collect::<String>().replace("\\\n", "").replace("/tmp/plant", "./plant");
        let line_with = |words| script.lines().find(|line| line.contains(words)).unwrap().split(" &").next().unwrap();

        let simulate = line_with("modgate simulate").replace(SIMULATED_DEVICE, "127.0.0.1:0");
        let simulator = Process::spawn(command(folder.path(), &simulate).arg("--json"));
        let place: serde_json::Value =
            eventually(|| serde_json::from_str(&simulator.output()).map_err(|error| error.to_string()));

        let controller = Port::new();
        let cable = controller.plug();
        let run = line_with("modgate run")
            .replace(SIMULATED_DEVICE, place["listen"].as_str().unwrap_or_default())
            .replace("/tmp/adapter", &controller.path().display().to_string())
            .replace("127.0.0.1:5020", "127.0.0.1:0")
            .replace("127.0.0.1:1502", "127.0.0.1:0");
        let gateway = Gateway::spawn(command(folder.path(), &run).args(["--http", "off"]));

        let listeners = valid(text).listeners.into_iter().filter_map(|listener| match listener.endpoint {
            ListenOn::Tcp { bind, .. } => Some((listener.name.to_string(), format!("127.0.0.1:{} ", bind.port()))),
            _ => None,
        });
        Self {
            gateway,
            listeners: listeners.collect(),
            _simulator: simulator,
            _controller: (controller, cable),
            _folder: folder,
        }
    }

    /// What a user would see of a command that goes to one of the listeners.
    fn run(&self, line: &str) -> String {
        let (name, address) = self.listeners.iter().find(|(_, address)| line.contains(address)).unwrap();
        let line = line.replace(address, &format!("{} ", self.gateway.address(name)));
        let finished = support::run(&mut command(repository(), &line));
        finished.stdout + &finished.stderr
    }
}

/// A line of the form `VARIABLE=value ... modgate word ...`.
fn command(folder: &Path, line: &str) -> Command {
    let (variables, words) = line.split_once("modgate ").unwrap();
    let variables = variables.split_whitespace().map(|variable| variable.split_once('=').unwrap());
    let mut command = support::modgate();
    command.current_dir(folder).envs(variables).args(words.split_whitespace());
    command
}
