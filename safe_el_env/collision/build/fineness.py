"""How far each link's spheres may stand out from it, in metres."""

from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import SKIN

ARM, HAND = 0.0045, 0.0018  # tight covers, on an arm of ordinary size
USUAL_REACH = 1.6  # a longer arm has coarser covers in proportion, or their spheres would be too many


def standout(tolerance: float) -> float:
    """Return about the most by which a cover of some tolerance stands out from its solid."""
    return 1.3 * tolerance + SKIN


def coarse_tolerance(kinematics: Kinematics) -> float:
    """Return the tolerance of format 1. A raster adds margins of its own, so an arm that can have one is finer."""
    most = 0.005 if len(kinematics.robot.joint_names) <= 3 else 0.01
    return min(most, max(0.012 * kinematics.reach[1], 0.002))


def tight_tolerances(kinematics: Kinematics) -> dict[str, float]:
    """Return each link's tolerance in format 2.

    It is least for the hand, and all beyond a fork near the tip, unless that is the whole of a short chain.
    """
    robot, scale = kinematics.robot, max(kinematics.reach[1] / USUAL_REACH, 1.0)
    hand = robot.branch(min([*robot.forks_near_tip(), robot.tip_body])) | robot.hand_bodies()
    hand, most = hand if len(robot.joint_names) > 3 else set(), coarse_tolerance(kinematics)
    return {link.name: min(scale * (HAND if link.body in hand else ARM), most) for link in robot.links}
