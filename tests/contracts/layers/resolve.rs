//! Follows each path through imports and re-exports to the file that defines what it names.

use std::collections::BTreeSet;
use std::path::Path;

use super::source::{self, Modules, Segments};

pub struct Crate {
    modules: Modules,
    /// As code spells them.
    dependencies: Vec<String>,
}

pub enum Target {
    /// This module of the crate, or something that it defines.
    Module(Segments),
    /// The full path of something in another crate, or of a name from the prelude.
    Outside(String),
}

impl Crate {
    /// Each file is given as its path within `src/`, and its text.
    pub fn new(files: impl IntoIterator<Item = (String, String)>, dependencies: Vec<String>) -> Self {
        let mut modules = Modules::new();
        for (file, text) in files {
            source::add_file(&mut modules, &file, &text);
        }
        Self { modules, dependencies }
    }

    pub fn read(package: &Path) -> Self {
        let manifest = std::fs::read_to_string(package.join("Cargo.toml")).unwrap();
        let section = manifest.lines().skip_while(|line| *line != "[dependencies]").skip(1);
        let entries = section.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once(" = "));
        let dependencies = entries.map(|(name, _)| name.replace('-', "_")).collect();

        let src = package.join("src");
        let (mut files, mut pending) = (Vec::new(), vec![src.clone()]);
        while let Some(path) = pending.pop() {
            let file = path.strip_prefix(&src).unwrap().display().to_string();
            if path.is_dir() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if file.ends_with(".rs") && file != "lib.rs" && file != "main.rs" {
                files.push((file, std::fs::read_to_string(path).unwrap()));
            }
        }
        Self::new(files, dependencies)
    }

    pub fn is_dependency(&self, path: &str) -> bool {
        self.dependencies.iter().any(|name| path.split("::").next() == Some(name))
    }

    /// Each path in the crate: the file that has it, and where it leads.
    pub fn uses(&self) -> Vec<(&str, Target)> {
        let mut uses = Vec::new();
        for (name, module) in &self.modules {
            uses.extend(module.paths.iter().map(|path| (module.file.as_str(), self.resolve(name, path))));
        }
        uses
    }

    /// Each pair of files of which the first uses the second.
    pub fn imports(&self) -> BTreeSet<(&str, &str)> {
        let inside = self.uses().into_iter().filter_map(|(file, target)| match target {
            Target::Module(name) => Some((file, self.modules.get(&name)?.file.as_str())),
            Target::Outside(_) => None,
        });
        inside.filter(|(from, to)| from != to).collect()
    }

    /// Where a path leads that is written in the module `at`.
    fn resolve(&self, at: &[String], path: &[String]) -> Target {
        match path[0].as_str() {
            "crate" => self.descend(&[], &path[1..]),
            "self" | "super" => self.descend(at, path),
            _ => self.look_up(at, path).unwrap_or_else(|| Target::Outside(path.join("::"))),
        }
    }

    fn descend(&self, at: &[String], path: &[String]) -> Target {
        match path.first().map(String::as_str) {
            None => Target::Module(at.to_vec()),
            Some("self") => self.descend(at, &path[1..]),
            Some("super") => self.descend(&at[..at.len() - 1], &path[1..]),
            Some(_) => self.look_up(at, path).unwrap_or_else(|| Target::Module(at.to_vec())),
        }
    }

    /// Follows a path whose first name is a child, an import or a definition of the module `at`.
    fn look_up(&self, at: &[String], path: &[String]) -> Option<Target> {
        let (name, rest) = path.split_first()?;
        let child = [at, &path[..1]].concat();
        if self.modules.contains_key(&child) {
            return Some(self.descend(&child, rest));
        }
        let module = self.modules.get(at)?;
        // After `use bytes::bytes`, the first name is still the crate's.
        if let Some(import) = module.imports.get(name).filter(|import| import[0] != *name) {
            return Some(self.resolve(at, &[import, rest].concat()));
        }
        if module.definitions.contains(name) && (rest.is_empty() || !self.is_dependency(name)) {
            return Some(Target::Module(at.to_vec()));
        }
        module.globs.iter().filter(|glob| glob[0] != *name).find_map(|glob| self.look_up_in_glob(at, glob, path))
    }

    /// It follows no further glob, since a module and its child may each import all of the other.
    fn look_up_in_glob(&self, at: &[String], glob: &[String], path: &[String]) -> Option<Target> {
        let Target::Module(source) = self.resolve(at, glob) else { return None };
        let module = self.modules.get(&source).filter(|_| source != at)?;
        let is_there = module.definitions.contains(&path[0])
            || module.imports.contains_key(&path[0])
            || self.modules.contains_key(&[&source, &path[..1]].concat());
        is_there.then(|| self.descend(&source, path))
    }
}
