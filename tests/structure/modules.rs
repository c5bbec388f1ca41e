//! A crate's modules as `syn` reads them, and enough name resolution to tell which file defines
//! the item that a path names.
//!
//! It knows no types, so a method call names nothing. A `use` in a function counts for its module.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ImplItem, Item, Type, UseTree, Visibility};

/// A path, as its segments.
type Segments = Vec<String>;

/// Which builds have a piece of code, from the widest to the narrowest.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Builds {
    #[default]
    All,
    TestsAndFuzzers,
    Tests,
}

impl Builds {
    fn under(self, attributes: &[Attribute]) -> Self {
        let conditions = attributes.iter().filter(|it| it.path().is_ident("cfg"));
        let narrowed = conditions.map(|attribute| {
            let condition = attribute.meta.require_list().unwrap().tokens.to_string();
            match condition.replace(' ', "").as_str() {
                "test" => Self::Tests,
                "fuzzing" | "any(test,fuzzing)" => Self::TestsAndFuzzers,
                _ => Self::All,
            }
        });
        narrowed.fold(self, Self::max)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    Named,
    ReExported,
    /// The type of an inherent `impl`.
    Implemented,
}

/// One mention of one of the crate's own items.
pub struct Mention<'a> {
    /// Relative to `src/`, like `defined_in`.
    pub file: &'a Path,
    pub builds: Builds,
    pub usage: Usage,
    /// The item's path from the root of the crate, by way of no re-export.
    pub item: String,
    pub defined_in: &'a Path,
}

#[derive(Default)]
struct Module {
    file: PathBuf,
    items: BTreeSet<String>,
    imports: Vec<(String, Segments)>,
    globs: Vec<Segments>,
    paths: Vec<(Segments, Builds, Usage)>,
}

/// What a name stands for. An item and a module may share one.
#[derive(Clone, PartialEq)]
enum Meaning {
    Module(Segments),
    Item(Segments, String),
}

pub struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    /// Follows the `mod` lines from `lib.rs`. `read` takes a path that is relative to `src/`.
    pub fn read(read: &dyn Fn(&Path) -> Option<String>) -> Self {
        let mut reader = Reader {
            read,
            modules: BTreeMap::new(),
            current: Vec::new(),
            builds: Builds::All,
        };
        reader.read_file(["lib.rs".into()]);
        Self(reader.modules)
    }

    pub fn mentions(&self) -> Vec<Mention<'_>> {
        let mut mentions = Vec::new();
        for (name, module) in &self.0 {
            for (path, builds, usage) in &module.paths {
                for meaning in self.resolve(name, path, &mut Vec::new()) {
                    if let Meaning::Item(home, item) = meaning {
                        mentions.push(Mention {
                            file: &module.file,
                            builds: *builds,
                            usage: *usage,
                            defined_in: &self.0[&home].file,
                            item: child(&home, &item).join("::"),
                        });
                    }
                }
            }
        }
        mentions
    }

    /// A path that goes on past an item, as to a variant or a method, names that item.
    fn resolve(&self, from: &[String], path: &[String], open: &mut Vec<Segments>) -> Vec<Meaning> {
        let mut meanings = vec![Meaning::Module(from.to_vec())];
        for segment in path {
            let module = meanings.iter().find_map(|meaning| match meaning {
                Meaning::Module(module) => Some(module.clone()),
                Meaning::Item(..) => None,
            });
            let Some(module) = module else { break };
            meanings = match segment.as_str() {
                "crate" => vec![Meaning::Module(Vec::new())],
                "self" => vec![Meaning::Module(module)],
                "super" => vec![Meaning::Module(module[..module.len() - 1].to_vec())],
                name => self.look_up(&module, name, open),
            };
        }
        meanings
    }

    /// `open` holds the look-ups that led here, for globs and `use a::a` lead back to themselves.
    fn look_up(&self, within: &[String], name: &str, open: &mut Vec<Segments>) -> Vec<Meaning> {
        let (module, full_name) = (&self.0[within], child(within, name));
        let mut meanings = Vec::new();
        if self.0.contains_key(&full_name) {
            meanings.push(Meaning::Module(full_name.clone()));
        }
        if module.items.contains(name) {
            meanings.push(Meaning::Item(within.to_vec(), name.into()));
        }
        if open.contains(&full_name) {
            return meanings;
        }
        open.push(full_name);
        let mut is_imported = false;
        for (_, path) in module.imports.iter().filter(|(alias, _)| alias == name) {
            is_imported = true;
            meanings.extend(self.resolve(within, path, open));
        }
        if meanings.is_empty() && !is_imported {
            for glob in &module.globs {
                for source in self.resolve(within, glob, open) {
                    if let Meaning::Module(source) = source {
                        meanings.extend(self.look_up(&source, name, open));
                    }
                }
            }
        }
        open.pop();
        meanings
    }
}

fn child(parent: &[String], name: &str) -> Segments {
    [parent, &[name.into()]].concat()
}

fn segments(path: &syn::Path) -> Segments {
    let segments = path.segments.iter();
    segments.map(|segment| segment.ident.to_string()).collect()
}

/// Unless it is called, such a word is taken for a variable, though an item may share its name.
fn is_lone_lowercase(path: &[String]) -> bool {
    matches!(path, [word] if !word.starts_with(char::is_uppercase))
}

struct Reader<'a> {
    read: &'a dyn Fn(&Path) -> Option<String>,
    modules: BTreeMap<Segments, Module>,
    current: Segments,
    builds: Builds,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn note(&mut self, path: Segments, usage: Usage) {
        let builds = self.builds;
        self.module().paths.push((path, builds, usage));
    }

    fn read_file<const N: usize>(&mut self, candidates: [PathBuf; N]) {
        let found = candidates
            .iter()
            .find_map(|file| Some((file, (self.read)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("found none of {candidates:?}"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        self.module().file = file.clone();
        self.read_items(&syntax.items);
    }

    fn read_items(&mut self, items: &[Item]) {
        for item in items {
            let defined = name_of(item).map(ToString::to_string);
            self.module().items.extend(defined);
            self.visit_item(item);
        }
    }

    fn read_use(&mut self, prefix: &[String], tree: &UseTree, usage: Usage) {
        let (name, alias) = match tree {
            UseTree::Name(leaf) => (&leaf.ident, &leaf.ident),
            UseTree::Rename(leaf) => (&leaf.ident, &leaf.rename),
            UseTree::Glob(_) => return self.module().globs.push(prefix.to_vec()),
            UseTree::Path(path) => {
                return self.read_use(&child(prefix, &path.ident.to_string()), &path.tree, usage);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.read_use(prefix, tree, usage);
                }
                return;
            }
        };
        let path = child(prefix, &name.to_string());
        let alias = match prefix.last() {
            Some(module) if alias == "self" => module.clone(),
            _ => alias.to_string(),
        };
        self.module().imports.push((alias, path.clone()));
        self.note(path, usage);
    }

    /// A macro's arguments have no syntax tree, so paths are picked out of their tokens.
    fn read_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        let mut follows_dot = false;
        for token in tokens.into_iter().map(Some).chain([None]) {
            match &token {
                Some(TokenTree::Punct(mark)) if mark.as_char() == ':' => colons += 1,
                Some(TokenTree::Ident(word)) if colons == 2 => {
                    path.push(word.to_string());
                    colons = 0;
                }
                _ => {
                    let is_call = matches!(&token, Some(TokenTree::Group(group))
                        if group.delimiter() == Delimiter::Parenthesis);
                    let ended = std::mem::take(&mut path);
                    if is_call || !is_lone_lowercase(&ended) {
                        self.note(ended, Usage::Named);
                    }
                    colons = 0;
                    match &token {
                        Some(TokenTree::Ident(word)) if !follows_dot => path.push(word.to_string()),
                        Some(TokenTree::Group(group)) => self.read_tokens(group.stream()),
                        _ => {}
                    }
                }
            }
            follows_dot = matches!(&token, Some(TokenTree::Punct(mark)) if mark.as_char() == '.');
        }
    }

    fn under(&mut self, attributes: &[Attribute], read: impl FnOnce(&mut Self)) {
        let outer = self.builds;
        self.builds = outer.under(attributes);
        read(self);
        self.builds = outer;
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        self.under(attributes_of(item), |reader| {
            visit::visit_item(reader, item)
        });
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        let attributes: &[Attribute] = match item {
            ImplItem::Fn(function) => &function.attrs,
            _ => &[],
        };
        self.under(attributes, |reader| visit::visit_impl_item(reader, item));
    }

    fn visit_item_mod(&mut self, declared: &syn::ItemMod) {
        let outer_file = self.module().file.clone();
        self.current.push(declared.ident.to_string());
        if let Some((_, items)) = &declared.content {
            self.module().file = outer_file;
            self.read_items(items);
        } else {
            let stem = PathBuf::from_iter(&self.current);
            self.read_file([stem.with_extension("rs"), stem.join("mod.rs")]);
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let usage = match item.vis {
            Visibility::Inherited => Usage::Named,
            _ => Usage::ReExported,
        };
        self.read_use(&[], &item.tree, usage);
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if let (None, Type::Path(implemented)) = (&item.trait_, &*item.self_ty) {
            self.note(segments(&implemented.path), Usage::Implemented);
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_expr_call(&mut self, call: &syn::ExprCall) {
        if let Expr::Path(function) = &*call.func {
            self.note(segments(&function.path), Usage::Named);
        }
        visit::visit_expr_call(self, call);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = segments(path);
        if !is_lone_lowercase(&segments) {
            self.note(segments, Usage::Named);
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.read_tokens(call.tokens.clone());
    }
}

fn name_of(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        Item::Union(item) => Some(&item.ident),
        _ => None,
    }
}

fn attributes_of(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}
