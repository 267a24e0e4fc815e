//! Each relative link in the manual leads to a file, and each anchor to a heading.

use std::path::Path;

use crate::markdown::{Page, pages_in};
use crate::repository;

/// The targets of `[text](target)` and of `[name]: target`, outside code.
fn targets(page: &Page) -> Vec<String> {
    let mut found = Vec::new();
    for paragraph in page.prose.split(|line| line.is_empty()) {
        let text: String = paragraph.join("\n").split('`').step_by(2).collect();
        let inline = text.split("](").skip(1).filter_map(|rest| rest.split([')', ' ']).next());
        let defined = text.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: ")?.1.split(' ').next());
        found.extend(inline.chain(defined).map(String::from));
    }
    found
}

/// The anchors that GitHub gives the headings. A repeated one gets a number.
fn anchors(page: &Page) -> Vec<String> {
    let mut found = Vec::new();
    for heading in
        page.prose.iter().filter_map(|line| line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' '))
    {
        let plain =
            heading.to_lowercase().replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "");
        let mut candidates = std::iter::once(plain.clone()).chain((1..).map(|number| format!("{plain}-{number}")));
        found.extend(candidates.find(|candidate| !found.contains(candidate)));
    }
    found
}

fn leads_somewhere(from: &Path, target: &str) -> bool {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = if file.is_empty() { from.into() } else { from.parent().unwrap().join(file) };
    path.exists() && (anchor.is_empty() || path.is_file() && anchors(&Page::read(&path)).iter().any(|a| a == anchor))
}

fn broken_links(path: &Path) -> Vec<String> {
    let relative = targets(&Page::read(path)).into_iter().filter(|target| !target.contains("://"));
    relative.filter(|target| !leads_somewhere(path, target)).collect()
}

#[test]
fn every_relative_link_and_anchor_leads_somewhere() {
    let mut pages = pages_in(&repository().join("docs"));
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| repository().join(name)));
    let mut broken = Vec::new();
    for page in &pages {
        broken.extend(broken_links(page).iter().map(|target| format!("{}: {target}", page.display())));
    }
    assert!(broken.is_empty(), "these lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_or_heading_is_found_and_code_is_passed_over() {
    let folder = tempfile::tempdir().unwrap();
    let other = "# A bus's `[http]` keys\n## Twice\n## Twice\n```sh\n# comment\n```\n";
    std::fs::write(folder.path().join("other.md"), other).unwrap();
    let page = "# Top\n[a](#top) [`b`](other.md#a-buss-http-keys) [c](other.md#twice-1) [d](https://example.com/x)\n\
                `[code](no.md)`\n```\n[code](no.md)\n```\n\
                [e](gone.md) ![f](gone.png) [g](#bottom) [over two\nlines](other.md#comment)\n\n[h]: other.md#twice-2\n";
    let path = folder.path().join("page.md");
    std::fs::write(&path, page).unwrap();
    assert_eq!(broken_links(&path), ["gone.md", "gone.png", "#bottom", "other.md#comment", "other.md#twice-2"]);
}
