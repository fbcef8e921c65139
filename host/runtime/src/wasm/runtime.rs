//! wasmtime: the engine's settings, and components compiled once.

use std::fs::File;
use std::hash::{Hash, Hasher};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use wasmtime::Engine;
use wasmtime::component::{Component, Linker};

use super::instance::Instance;
use super::state::HostState;
use super::{cache, crypto, imports};
use crate::bindings::PluginPre;
use crate::config::Config;
use crate::hash::sha256;
use crate::wit::Description;
use crate::{Environment, System, files};

/// The WIT package that this host speaks.
const PACKAGE: &str = "mcx:plugin";
/// Its major version.
pub(crate) const WIT_VERSION: u32 = 2;
/// The active one, the one before it, and one on trial.
const KEPT_IN_MEMORY: usize = 3;

/// The engine, the built-in component, and the components that were loaded lately.
///
/// Clones share all that. It has no thread and no connection, so it may be made before a fork.
#[derive(Clone)]
pub struct Runtime(Arc<Shared>);

struct Shared {
    engine: Engine,
    built_in: &'static [u8],
    built_in_hash: String,
    loaded: Mutex<Vec<(String, PluginPre<HostState>)>>,
    /// What [`Runtime::code_file`] gave last, and its hash.
    code_file: Mutex<Option<(String, Arc<File>)>>,
}

/// A component that is being compiled on a thread of its own.
pub(crate) struct Compilation {
    pub(crate) hash: String,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Compilation {
    pub(crate) fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(|thread| thread.is_finished())
    }
}

impl Runtime {
    /// `built_in` is the component that serves until one is swapped in, such as `mcx_builtin::COMPONENT`.
    pub fn new(built_in: &'static [u8]) -> Result<Self> {
        let mut config = wasmtime::Config::new();
        // Unlike an epoch, fuel needs no thread, and does not run down while the store is slow.
        config.consume_fuel(true);
        let engine = Engine::new(&config)?;
        Ok(Self(Arc::new(Shared {
            engine,
            built_in,
            built_in_hash: sha256(built_in),
            loaded: Mutex::default(),
            code_file: Mutex::default(),
        })))
    }

    /// The hash and the bytes of the built-in component.
    pub(crate) fn built_in(&self) -> (&str, &'static [u8]) {
        (&self.0.built_in_hash, self.0.built_in)
    }

    /// What the built-in component says of itself. It opens no store.
    pub fn describe(&self, config: &Config) -> Result<Description> {
        self.built_in_instance(config)?.describe()
    }

    pub(crate) fn built_in_instance(&self, config: &Config) -> Result<Instance> {
        let component = self.load(&self.0.built_in_hash, None, || Ok(self.0.built_in.to_vec()))?;
        Ok(Instance::new(component, &Arc::new(config.clone()), &(Arc::new(System) as Arc<dyn Environment>)))
    }

    /// The component with this hash: from memory, else from the `cache` folder, else compiled from `bytes`.
    pub(crate) fn load(
        &self,
        hash: &str,
        cache: Option<&Path>,
        bytes: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<PluginPre<HostState>> {
        let mut loaded = self.0.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = loaded.iter().position(|(known, _)| known == hash) {
            loaded[..=index].rotate_right(1);
            return Ok(loaded[0].1.clone());
        }
        drop(loaded);
        // All of a user's sites share the built-in component's code, so a new one starts at once.
        let shared = cache::user_folder().filter(|_| hash == self.0.built_in_hash);
        let cache = cache.filter(|folder| folder.is_absolute());
        let files: Vec<_> =
            cache.into_iter().chain(shared.as_deref()).map(|folder| self.cache_file(folder, hash)).collect();
        let found = files.iter().enumerate().find_map(|(index, file)| Some((index, self.read_cached(file)?)));
        let (lacking, component) = match found {
            Some(found) => found,
            None => (files.len(), self.compile(&bytes()?)?),
        };
        let linked = self.link(&component)?;
        for file in &files[..lacking] {
            if let Err(error) = component.serialize().map_err(Into::into).and_then(|code| cache::write(file, &code)) {
                tracing::debug!("cannot keep the compiled component in {}: {error:#}", file.display());
            }
        }
        let mut loaded = self.0.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        loaded.insert(0, (hash.to_owned(), linked.clone()));
        loaded.truncate(KEPT_IN_MEMORY);
        Ok(linked)
    }

    /// A component as native code in an anonymous file, for [`Runtime::map`].
    pub(crate) fn code_file(&self, hash: &str, component: &PluginPre<HostState>) -> Result<Arc<File>> {
        let kept = || self.0.code_file.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, file)) = kept().as_ref().filter(|(known, _)| known == hash) {
            return Ok(file.clone());
        }
        let file = Arc::new(files::anonymous(&component.instance_pre().component().serialize()?)?);
        *kept() = Some((hash.to_owned(), file.clone()));
        Ok(file)
    }

    /// Makes a later [`Runtime::load`] quick, and [`Runtime::code_file`] too if that is wanted. Those report any failure.
    pub(crate) fn compile_in_background(
        &self,
        hash: String,
        cache: PathBuf,
        bytes: Vec<u8>,
        wants_file: bool,
    ) -> Compilation {
        let runtime = self.clone();
        let wanted = hash.clone();
        let compile = move || {
            if let Ok(component) = runtime.load(&wanted, Some(&cache), || Ok(bytes))
                && wants_file
            {
                let _ = runtime.code_file(&wanted, &component);
            }
        };
        Compilation { hash, thread: std::thread::Builder::new().spawn(compile).ok() }
    }

    fn compile(&self, bytes: &[u8]) -> Result<Component> {
        ensure!(bytes.starts_with(b"\0asm"), "it is not WebAssembly");
        ensure!(bytes.get(6) != Some(&0), "it is a core WebAssembly module, not a component");
        let component = Component::from_binary(&self.0.engine, bytes).map_err(anyhow::Error::from);
        component.context("it is not a valid component")
    }

    fn link(&self, component: &Component) -> Result<PluginPre<HostState>> {
        let engine = &self.0.engine;
        let kind = component.component_type();
        let ours = |name: &str| Some(name.strip_prefix(PACKAGE)?.rsplit_once('@')?.1.to_owned());
        let version = kind.exports(engine).find_map(|(name, _)| ours(name));
        let version = version.with_context(|| format!("it exports nothing of the WIT package {PACKAGE}"))?;
        ensure!(
            version.split('.').next() == Some(&WIT_VERSION.to_string()),
            "it was built for WIT version {PACKAGE}@{version}, and this host speaks version {WIT_VERSION}"
        );
        let mut linker = Linker::new(engine);
        linker.allow_shadowing(true);
        // The standard library imports files and streams. The component gets none, and an empty environment.
        linker.define_unknown_imports_as_traps(component)?;
        imports::add_to_linker(&mut linker)?;
        crypto::add_to_linker(&mut linker)?;
        for (name, _) in kind.imports(engine).filter(|(name, _)| name.starts_with("wasi:random/insecure-seed")) {
            linker.instance(name)?.func_wrap(
                "insecure-seed",
                |store: wasmtime::StoreContextMut<HostState>, (): ()| {
                    let environment = &store.data().environment;
                    Ok(((environment.random(), environment.random()),))
                },
            )?;
        }
        for (name, _) in kind.imports(engine).filter(|(name, _)| name.starts_with("wasi:cli/environment")) {
            linker.instance(name)?.func_wrap("get-environment", |_, (): ()| Ok((Vec::<(String, String)>::new(),)))?;
        }
        let linked = linker.instantiate_pre(component).and_then(PluginPre::new).map_err(anyhow::Error::from);
        linked.with_context(|| format!("it does not fit the WIT package {PACKAGE}@{WIT_VERSION}"))
    }

    fn cache_file(&self, folder: &Path, hash: &str) -> PathBuf {
        let mut settings = std::hash::DefaultHasher::new();
        self.0.engine.precompile_compatibility_hash().hash(&mut settings);
        folder.join(format!("{hash}-{:016x}-summed.cwasm", settings.finish()))
    }

    fn read_cached(&self, file: &Path) -> Option<Component> {
        // SAFETY: it is native code, but the cache gives only what we or root have written, and only whole.
        unsafe { Component::deserialize(&self.0.engine, cache::read(file)?) }.ok()
    }

    /// Runs compiled code in place, so that processes share it.
    ///
    /// # Safety
    /// The file must be one of [`Runtime::code_file`], and never change.
    pub(crate) unsafe fn map(&self, file: &File) -> Result<PluginPre<HostState>> {
        let engine = &self.0.engine;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        // SAFETY: the caller's. The code is copied where there is no /proc, or no file may be mapped to be run.
        let component = unsafe {
            Component::deserialize_file(engine, path)
                .or_else(|_| anyhow::Ok(Component::deserialize(engine, files::read_shared(file)?)?))
        };
        self.link(&component?)
    }
}
