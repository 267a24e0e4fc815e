use std::fs;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::support::tools::present;
use crate::support::{assert_mentions, modgate};
use crate::{output, shipped};

const COMPOSE: &str = "config/compose/compose.yaml";
const KUBERNETES: &str = "config/kubernetes/modgate.yaml";

#[test]
fn hadolint_accepts_the_dockerfile() {
    if present(&["hadolint"]) {
        output(Command::new("hadolint").arg(shipped("Dockerfile")));
    }
}

#[test]
fn the_compose_file_follows_the_specification() {
    if present(&["check-jsonschema"]) {
        output(Command::new("check-jsonschema").args(["--builtin-schema", "compose-spec"]).arg(shipped(COMPOSE)));
    }
}

/// Docker would mount an empty folder in the place of a missing file.
#[test]
fn everything_that_compose_mounts_exists() {
    let compose = fs::read_to_string(shipped(COMPOSE)).unwrap();
    let mounts: Vec<_> =
        compose.lines().filter_map(|line| line.trim().strip_prefix("- ")?.strip_suffix(":ro")).collect();
    assert!(!mounts.is_empty());
    for mount in mounts {
        assert!(shipped("config/compose").join(mount.split(':').next().unwrap()).exists(), "{mount}");
    }
}

#[test]
fn prometheus_accepts_its_configuration_and_finds_the_alerts() {
    if present(&["promtool"]) {
        let file = shipped("config/compose/prometheus.yml");
        assert_mentions(&output(Command::new("promtool").args(["check", "config"]).arg(file)), &["1 rule files found"]);
    }
}

#[test]
fn the_kubernetes_objects_follow_their_schemas() {
    if present(&["kubernetes-validate"]) {
        let report = output(Command::new("kubernetes-validate").arg("--strict").arg(shipped(KUBERNETES)));
        // A kind that has no schema is passed over.
        assert_eq!(report.matches("passed for resource").count(), 3, "{report}");
    }
}

#[test]
fn the_config_map_is_a_configuration_that_listens_on_the_pods_port() {
    let objects = fs::read_to_string(shipped(KUBERNETES)).unwrap();
    let between = |start, end| objects.split_once(start).unwrap().1.split_once(end).unwrap().0;
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, between("modgate.toml: |", "---")).unwrap();
    let routes = output(modgate().args(["check", "--config"]).arg(file.path()));
    assert_mentions(&routes, &[&format!("0.0.0.0:{}", between("name: modbus, containerPort: ", " "))]);
}

#[test]
fn the_image_tag_and_the_changelog_have_the_crates_version() {
    let (version, read) = (env!("CARGO_PKG_VERSION"), |path| fs::read_to_string(shipped(path)).unwrap());
    assert_mentions(&read(KUBERNETES), &[&format!("/modgate:{version}\n")]);
    assert!(read("packaging/debian/changelog").starts_with(&format!("modgate ({version}-1) ")));
}
