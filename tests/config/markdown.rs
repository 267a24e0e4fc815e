//! As much of Markdown as the tests of the manual need.

use std::path::{Path, PathBuf};

pub struct Page {
    /// The lines outside fenced blocks.
    pub prose: Vec<String>,
    pub blocks: Vec<Block>,
}

/// A fenced block.
pub struct Block {
    /// What follows the opening fence, such as `toml`.
    pub language: String,
    pub text: String,
}

impl Page {
    pub fn read(path: &Path) -> Self {
        Self::parse(&std::fs::read_to_string(path).unwrap())
    }

    pub fn parse(text: &str) -> Self {
        let mut page = Self { prose: Vec::new(), blocks: Vec::new() };
        let mut open: Option<Block> = None;
        for line in text.lines() {
            match (line.trim_start().strip_prefix("```"), &mut open) {
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (Some(language), None) => open = Some(Block { language: language.into(), text: String::new() }),
                (None, Some(block)) => block.text.extend([line, "\n"]),
                (None, None) => page.prose.push(line.into()),
            }
        }
        assert!(open.is_none(), "a fenced block is never closed");
        page
    }
}

/// The Markdown files in this folder and below it.
pub fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            pages.extend(pages_in(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages.sort();
    pages
}

#[test]
fn a_page_is_split_into_prose_and_blocks() {
    let page = Page::parse("before\n  ```toml\na = 1\n  ```\nafter\n");
    assert_eq!(page.prose, ["before", "after"]);
    let blocks: Vec<_> = page.blocks.iter().map(|block| (block.language.as_str(), block.text.as_str())).collect();
    assert_eq!(blocks, [("toml", "a = 1\n")]);
}
