//! Where `run` and `check` find their configuration.

use std::path::PathBuf;

use crate::config::Sources;

#[derive(clap::Args)]
pub struct SourceArgs {
    /// The same as --config
    #[arg(value_name = "FILE", conflicts_with = "file")]
    bare_file: Option<PathBuf>,
    #[command(flatten)]
    sources: Sources,
}

impl From<SourceArgs> for Sources {
    fn from(SourceArgs { bare_file, sources }: SourceArgs) -> Self {
        Self { file: sources.file.or(bare_file), ..sources }
    }
}
