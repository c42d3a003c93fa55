//! The scenes, one in each file.

mod borders;
mod discovery;
mod fade;
mod failover;
mod gateways;
mod metrics;
mod ranking;
mod restart;
mod rules;
mod traffic;

use super::Scene;

/// In the order that they play.
pub const SCENES: &[Scene] = &[
    discovery::SCENE,
    traffic::SCENE,
    failover::SCENE,
    fade::SCENE,
    restart::SCENE,
    rules::SCENE,
    gateways::SCENE,
    borders::SCENE,
    ranking::SCENE,
    metrics::SCENE,
];
