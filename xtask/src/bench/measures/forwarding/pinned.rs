//! A node's programs and maps, taken over from its frozen daemon.

use std::path::PathBuf;

use aya::maps::{Array, HashMap, Map, MapData, MapInfo};
use aya::programs::{
    ProgramInfo, SchedClassifier, TestRun, TestRunOptions, TestRunResult, Xdp, loaded_programs,
};
use aya_obj::programs::XdpAttachType;
use mesh_common::maps::{LAYOUT, Link, Settings};
use mesh_lab::{Lab, Node};
use zerocopy::{Immutable, IntoBytes, transmute};

/// A node on which all three programs are loaded.
pub struct Pinned(pub Node);

/// Runs a program on a frame from the loopback interface, and then on its own output, so many times.
pub type Runner = Box<dyn Fn(&[u8], u32) -> TestRunResult>;

impl Pinned {
    pub fn new(lab: &Lab, is_released: bool) -> Self {
        let [node, other] = lab.nodes(["node", "other"]);
        lab.wire(&node, &other);
        node.configure("datapath", "xdp");
        if is_released {
            node.use_released();
        }
        node.start();
        node.freeze();
        Self(node)
    }

    fn pin(&self, name: &str) -> PathBuf {
        self.0.pin_dir().join(format!("layout-{LAYOUT}/{name}"))
    }

    fn map(&self, name: &str) -> MapData {
        MapData::from_pin(self.pin(name)).expect(name)
    }

    pub fn set_link(&self, link: Link) {
        let mut links: Array<_, [u8; size_of::<Link>()]> =
            Array::try_from(Map::Array(self.map("LINKS"))).expect("an array");
        let bytes: [u8; _] = transmute!(link);
        links.set(link.label.slot().into(), bytes, 0).expect("write a link");
    }

    /// Adds entries to a hash map whose keys and values have `K` and `V` bytes.
    pub fn insert<const K: usize, const V: usize>(
        &self,
        name: &str,
        entries: impl Iterator<Item = (impl IntoBytes + Immutable, impl IntoBytes + Immutable)>,
    ) {
        let mut map: HashMap<_, [u8; K], [u8; V]> =
            Map::HashMap(self.map(name)).try_into().expect(name);
        for (key, value) in entries {
            let key: [u8; K] = key.as_bytes().try_into().expect("a key");
            let value: [u8; V] = value.as_bytes().try_into().expect("a value");
            map.insert(key, value, 0).expect(name);
        }
        self.publish();
    }

    /// Makes the programs drop their copies of the maps. The released ones keep none.
    fn publish(&self) {
        if !self.pin("SETTINGS").exists() {
            return;
        }
        let mut map: Array<_, [u8; size_of::<Settings>()]> =
            Array::try_from(Map::Array(self.map("SETTINGS"))).expect("an array");
        let settings: Settings = transmute!(map.get(&0, 0).expect("read the settings"));
        let bytes: [u8; _] = transmute!(Settings { epoch: settings.epoch + 1, ..settings });
        map.set(0, bytes, 0).expect("write the settings");
    }

    /// The program of this name that uses this node's maps.
    fn program(&self, name: &str) -> ProgramInfo {
        let links = self.map("LINKS").info().as_ref().map(MapInfo::id).expect("describe a map");
        let is_ours = |program: &ProgramInfo| {
            program.name_as_str() == Some(name)
                && program.map_ids().ok().flatten().is_some_and(|maps| maps.contains(&links))
        };
        loaded_programs().flatten().find(is_ours).expect(name)
    }

    pub fn tc(&self, name: &'static str) -> Runner {
        let program = SchedClassifier::from_program_info(self.program(name), name.into());
        runner(program.expect(name))
    }

    pub fn xdp(&self) -> Runner {
        let name = "mesh_xdp";
        let program =
            Xdp::from_program_info(self.program(name), name.into(), XdpAttachType::Interface);
        runner(program.expect(name))
    }
}

fn runner<P>(program: P) -> Runner
where
    P: for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = TestRunResult> + 'static,
{
    Box::new(move |frame, repeat| {
        let options = TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() };
        program.test_run(options).expect("run the program")
    })
}
