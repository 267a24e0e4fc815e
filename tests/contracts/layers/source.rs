//! The paths that one file names. It reads tokens and not a syntax tree, so that it sees into macro calls too.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Such as `["std", "time", "Instant"]`.
pub type Segments = Vec<String>;

const DEFINING_KEYWORDS: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

/// A file, or a `mod name { ... }` within one.
#[derive(Default)]
pub struct Module {
    pub file: String,
    /// Every path, in a `use` or elsewhere. A method call is `[".name"]`, and a macro call `["name!"]`.
    pub paths: Vec<Segments>,
    /// What each name that a `use` brings in stands for.
    pub imports: BTreeMap<String, Segments>,
    /// The paths before a `::*`.
    pub globs: Vec<Segments>,
    pub definitions: BTreeSet<String>,
}

/// By their paths from the crate's root.
pub type Modules = BTreeMap<Segments, Module>;

/// `engine/bus.rs` and `engine/bus/mod.rs` are both `["engine", "bus"]`.
pub fn module_of(file: &str) -> Segments {
    file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').map(String::from).collect()
}

pub fn add_file(modules: &mut Modules, file: &str, text: &str) {
    let tokens = text.parse().unwrap_or_else(|error| panic!("{file}: {error}"));
    add_module(modules, file, module_of(file), tokens);
}

fn add_module(modules: &mut Modules, file: &str, path: Segments, tokens: TokenStream) {
    let mut reader = Reader { module: Module { file: file.to_owned(), ..Module::default() }, children: Vec::new() };
    reader.read(tokens);
    for (name, tokens) in reader.children {
        add_module(modules, file, [&path[..], &[name]].concat(), tokens);
    }
    modules.insert(path, reader.module);
}

struct Reader {
    module: Module,
    /// The inline modules, by name.
    children: Vec<(String, TokenStream)>,
}

impl Reader {
    fn read(&mut self, tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        let mut rest = &tokens[..];
        while !rest.is_empty() {
            rest = self.read_next(rest);
        }
    }

    /// Returns the tokens after those that it took.
    fn read_next<'a>(&mut self, tokens: &'a [TokenTree]) -> &'a [TokenTree] {
        use TokenTree::{Group, Ident};
        match tokens {
            [hash, Group(attribute), rest @ ..] if is(hash, '#') && is_cfg_test(attribute.stream()) => after_item(rest),
            [Ident(keyword), Ident(name), Group(body), rest @ ..] if keyword == "mod" => {
                self.children.push((name.to_string(), body.stream()));
                rest
            }
            [Ident(keyword), rest @ ..] if keyword == "use" => self.read_use(&[], rest),
            [Ident(keyword), Ident(name), ..] if DEFINING_KEYWORDS.iter().any(|defining| keyword == defining) => {
                self.module.definitions.insert(name.to_string());
                &tokens[1..]
            }
            [dot, Ident(method), Group(_), ..] if is(dot, '.') => {
                self.module.paths.push(vec![format!(".{method}")]);
                &tokens[2..]
            }
            [Ident(name), bang, Group(_), ..] if is(bang, '!') => {
                self.module.paths.push(vec![format!("{name}!")]);
                &tokens[2..]
            }
            [Ident(_), ..] => {
                let (path, rest) = split_path(tokens);
                if path.len() > 1 {
                    self.module.paths.push(path);
                }
                rest
            }
            [Group(group), rest @ ..] => {
                self.read(group.stream());
                rest
            }
            _ => &tokens[1..],
        }
    }

    /// Reads one tree, such as `a::{b, c::*, d as e}`.
    fn read_use<'a>(&mut self, prefix: &[String], tokens: &'a [TokenTree]) -> &'a [TokenTree] {
        let (own, rest) = split_path(tokens);
        let mut path = [prefix, &own].concat();
        if path.len() > 1 {
            path.pop_if(|last| last == "self");
        }
        match rest {
            [TokenTree::Group(branches), rest @ ..] => {
                let branches = Vec::from_iter(branches.stream());
                for branch in branches.split(|token| is(token, ',')).filter(|branch| !branch.is_empty()) {
                    self.read_use(&path, branch);
                }
                return rest;
            }
            [star, ..] if is(star, '*') => self.module.globs.push(path.clone()),
            [TokenTree::Ident(_as), name, ..] => self.add_import(name.to_string(), &path),
            _ => {
                // `use<>` after a return type has no path.
                let Some(name) = path.last() else { return rest };
                self.add_import(name.clone(), &path);
            }
        }
        self.module.paths.push(path);
        rest
    }

    fn add_import(&mut self, name: String, path: &[String]) {
        self.module.imports.insert(name, path.to_vec());
    }
}

/// Takes `a::b::c` or `a::b::` from the front.
fn split_path(mut tokens: &[TokenTree]) -> (Segments, &[TokenTree]) {
    let mut path = Vec::new();
    while let [TokenTree::Ident(name), rest @ ..] = tokens {
        path.push(name.to_string());
        match rest {
            [first, second, rest @ ..] if is(first, ':') && is(second, ':') => tokens = rest,
            _ => return (path, rest),
        }
    }
    (path, tokens)
}

/// An item ends with a semicolon or a block.
fn after_item(tokens: &[TokenTree]) -> &[TokenTree] {
    let is_block =
        |token: &TokenTree| matches!(token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace);
    tokens.iter().position(|token| is(token, ';') || is_block(token)).map_or(&[], |end| &tokens[end + 1..])
}

fn is_cfg_test(attribute: TokenStream) -> bool {
    attribute.to_string().replace(' ', "") == "cfg(test)"
}

fn is(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}
