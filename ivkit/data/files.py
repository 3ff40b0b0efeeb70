"""Where the files of the named data sets come from, and how they are found and verified."""

import hashlib
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from ..core.errors import IVError, check_choice


class MissingDataError(IVError):
    """A data set has not been downloaded. The message says how to get it."""


@dataclass(frozen=True)
class Source:
    """The files of one data set: for each local name, its address and SHA-256."""

    description: str
    files: dict[str, tuple[str, str]]


def _one_file(description: str, path: str, checksum: str) -> Source:
    return Source(description, {path.rpartition("/")[2]: (f"{_RAW}/{path}", checksum)})


_RAW = "https://raw.githubusercontent.com"
_YOGO = (
    f"{_RAW}/stuart-lane/oidrobust/b29a95503f0b5afd30ca32623064e5b4ec9c51ad"
    "/Replication/Empirical_Applications/Yogo2004/Data"
)
YOGO_CHECKSUMS = {
    "AUL": "cc1d8c9be9bc409d3d9ffe1438f5953cc8eed628af465a79f6773d565accb0a1",
    "CAN": "975d562a7f96810253e2ffc772179bae1f28d7461141e8073f0e4d75b0d0ce84",
    "FR": "ab392d60ff9d63ad96b96260f02ba88f159c4808a4dd0ed23ffe4510df5d28e5",
    "GER": "da9b6ce7f061402a6ea54fa4ba3cdbf046aa6797f3629bd4e397ae300c59b4e6",
    "ITA": "c0d4ed1b3a53fcc7337cc1ab3034fc25a9ae6f924fbd494907635034f91d3602",
    "JAP": "08f26a08b03e086a06faace97542a03b5dd1aa958e660598c222306538255e72",
    "NTH": "fc4ea89c02d42c82083902a02816d4abce08a3b9f5022425d42fba2d573fc1eb",
    "SWD": "f5e839c7c82421cec200f420b2b7b9a6cbf216755ee7547216c1d877185729c9",
    "SWT": "0a175558a30e0d00307e91539caf0ab6b99ad1303577a740ef3bff51a81f9997",
    "UK": "95431dc4e840c4dc86a674134f21cfac867a8f4c5e6db3b78e68e2d798c5c0e0",
    "USA": "9d9b7eb759f17477be2e77ccc58edf0634463bf0962a7c57edab7a45247c4875",
}
CATALOGUE = tomllib.loads(Path(__file__).with_name("studies.toml").read_text(encoding="utf-8"))
SOURCES = {
    "angrist_krueger": Source(
        "Angrist and Krueger (1991): US men born in the 1920s and 1930s",
        {
            "AK91.rda": (
                f"{_RAW}/cran/tonymisc/b1cfae7376f972ff25b9cda5be7f36f51bfa49d1/data/AK91.rda",
                "dc930d49962afb35d66d1e369ce2b1ebb54e482cd03220ed780635a284ee679b",
            ),
            "ak80.rda": (
                f"{_RAW}/kolesarm/ManyIV/0b82852cd2cbd6f48b0223be01443ef5443566b2/data/ak80.rda",
                "16696238436837e3d6a79a418e573f6120c22b1a61f89e1a243e0f58cda2e178",
            ),
        },
    ),
    "yogo": Source(
        "Yogo (2004): quarterly consumption and returns in eleven countries",
        {
            f"yogo2004/{code}Q.txt": (f"{_YOGO}/{code}Q.txt", checksum)
            for code, checksum in YOGO_CHECKSUMS.items()
        },
    ),
    "bea_consumption": _one_file(
        "Bureau of Economic Analysis: US consumption, prices and population",
        "Nosferican/Procedure-for-Completing-Common-Task-Exercise"
        "/fced15b918eaecb26613d83077536e3354068ebc/data/Section2All_xls.xlsx",
        "dc95cc81bb8f09067626175118a8fa9677abe436a025513a846ed3712dab59f9",
    ),
    "goyal_welch": _one_file(
        "Goyal and Welch: US stock returns, dividends and bill rates",
        "jasonho0810/equity-premium-prediction"
        "/d7b634fd594730c8f962f58d8d93e8efdc5176f2/PredictorData2018.xlsx",
        "ea49c1f2adf00f2722098844338690bf96898e449d9a86fe0e2d130f232b6093",
    ),
    "bail": _one_file(
        "Stevenson (2018): bail hearings and magistrates in Philadelphia",
        "kylebutts/jive/393e4b8e376d2a905db73df48ab457c525beff01/data/stevenson.rda",
        "6c0c079eb9deae6770623d853270691352cf4dfcca33b65078de79b0d6c2a72e",
    ),
    "patents": _one_file(
        "Farre-Mensa, Hegde and Ljungqvist (2020): patent examiners",
        "kolesarm/ManyIV/0b82852cd2cbd6f48b0223be01443ef5443566b2/data/fhl.rda",
        "b00821d9d3aa8747c6b803362de718b0915d29182e0b60270f744c96b19b50e2",
    ),
    "autor_dorn_hanson": _one_file(
        "Autor, Dorn and Hanson (2013): imports from China and US employment",
        "kolesarm/ShiftShareSE/e3a2d81677e52496ba95f37c00bb4fcb501b962a/data/ADH.rda",
        "53fb767413c02c1cbafb4e02dc4253c4d1ebf86959e178feeb050824012eb51e",
    ),
    "blp": _one_file(
        "Berry, Levinsohn and Pakes (1995): demand for cars",
        "cran/hdm/82e5d709a5887ee593f720c27076fdc571940b13/data/BLP.rda",
        "e023e99f2ef18a815e24bbfd5427f98a7a16ccb8776bda40a8130c4ae42d220c",
    ),
    "hall": _one_file(
        "Hall (2005): monthly US consumption and stock returns",
        "gretl-project/gretl/7745c2c08f902fedc3ee893972630521eeb3258d/share/data/misc/hall.gdt",
        "296acdb615e275f4e6fecd1f0af905e734f3968fbe85812f51d5ddade867ad18",
    ),
    "nlsw88": Source(
        "National Longitudinal Survey: US women's wages in 1988",
        {
            "studies/nlsw88.dta": (
                f"{_RAW}/droodman/WildBootTests.jl/1bdac2bcdeacc0fd481817517189744b245d1353"
                "/test/nlsw88.dta",
                "261e72eaa24c5de23889e32bac60354033ecbbe503bcde72b8f5503a3816f63d",
            )
        },
    ),
    "studies": Source(
        "The published studies that ivkit.data.studies() lists",
        {
            f"studies/{name}": (f"{_RAW}/{file['path']}", file["sha256"])
            for name, file in CATALOGUE["files"].items()
        },
    ),
}
# Every file this process asked for, with its checksum or None if absent. A build records them.
requested: dict[str, str | None] = {}


def cache_folder() -> Path:
    """The user's cache, where downloads go."""
    return platformdirs.user_cache_path("ivkit")


def find(file: str) -> Path | None:
    """Look in the folder IVKIT_DATA, then in the cache."""
    folder = os.environ.get("IVKIT_DATA")
    if folder and (path := Path(folder, file).expanduser()).is_file():
        return path
    return path if (path := cache_folder() / file).is_file() else None


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def state(name: str) -> str:
    """Whether a data set is ``present``, ``missing`` in whole or part, or ``damaged``."""
    paths = {expected: find(file) for file, (_, expected) in SOURCES[name].files.items()}
    if any(path and checksum(path) != expected for expected, path in paths.items()):
        return "damaged"
    return "present" if all(paths.values()) else "missing"


def locate(name: str, file: str) -> Path:
    """The verified path of one file of a data set. This never uses the network."""
    path = find(file)
    requested[file] = checksum(path) if path else None
    if path is None:
        raise MissingDataError(
            f"The data set {name} is not on this computer. Run `ivkit data fetch {name}`, or set "
            f"IVKIT_DATA to a folder that holds {file}."
        )
    if requested[file] != SOURCES[name].files[file][1]:
        raise IVError(
            f"{path} does not have the checksum of the published {file}: it is damaged or another "
            f"version. Move it away and run `ivkit data fetch {name}`."
        )
    return path


def fetch(name: str) -> list[Path]:
    """Download what is missing of a data set. A bad download leaves nothing behind."""
    import pooch

    check_choice("data set", name, list(SOURCES))
    pooch.get_logger().setLevel("WARNING")
    for file, (address, expected) in SOURCES[name].files.items():
        path = find(file)
        if path and checksum(path) == expected:
            continue
        target = cache_folder() / file
        try:
            pooch.retrieve(address, f"sha256:{expected}", target.name, target.parent)
        except (OSError, ValueError) as error:
            raise IVError(_why_not_fetched(file, address, error)) from error
    return [locate(name, file) for file in SOURCES[name].files]


def _why_not_fetched(file: str, address: str, error: Exception) -> str:
    """The message for a failed download. Faults of a proxy or an address are ValueErrors too."""
    from urllib.request import getproxies

    if type(error) is ValueError and "hash" in str(error):
        return (
            f"The download of {file} has the wrong checksum and was discarded. Try again; if "
            f"it persists, the file at {address} has changed."
        )
    advice = "Try again"
    if getproxies().keys() - {"no"}:
        advice = "Check your proxy's settings, such as HTTPS_PROXY, and try again"
    return (
        f"Could not download {file} ({type(error).__name__}), and nothing was kept. {advice}, "
        f"or save {address} in a folder and set IVKIT_DATA to it."
    )
