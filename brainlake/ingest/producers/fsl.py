"""FSL's TBSS and VBM: 4-D stacks whose fourth axis is participants, whom they do not name."""

from brainlake.errors import BrainlakeError
from brainlake.ingest.finders.manifests import check_stack, stack_scans
from brainlake.ingest.listing.descriptions import Descriptions, Measure, Odd, ScanOf, named
from brainlake.ingest.listing.tree import Tree

TITLE = "FSL TBSS, VBM"
_TBSS = r"all_(?P<what>[A-Za-z0-9]+)(?P<skeleton>_skeletonised)?\.nii(\.gz)?"
_VBM = r"GM_mod_merg(_s(?P<sigma>[\d.]+))?\.nii(\.gz)?"
_NO_IDS = (
    "is a stack that names no participant. Give --ids with one ID a line, in the order of its "
    "volumes: that of the input files' sorted names"
)


def detect(tree: Tree) -> str | None:
    kinds = {"TBSS": _TBSS, "VBM": _VBM}
    found = [kind for kind, name in kinds.items() if tree.any("stats", name)]
    return f"FSL {' and '.join(found)}" if found else None


def describe(tree: Tree) -> Descriptions:
    stacks = []
    for path, f in tree.find("stats", _TBSS):
        name = named(f["what"].lower(), "skeleton" if f["skeleton"] else "FMRIB58")
        mask = "mean_FA_skeleton_mask" if f["skeleton"] else "mean_FA_mask"
        stacks.append((path, Measure(name, space="FMRIB58"), mask))
    for path, f in tree.find("stats", _VBM):
        name = named("gm_vbm", f["sigma"] and f"sigma{f['sigma']}mm")
        stacks.append((path, Measure(name, space="MNI152"), "GM_mask"))
    for path, measure, mask in stacks:
        try:
            if not tree.ids:
                raise BrainlakeError(_NO_IDS)
            check_stack(path, len(tree.ids))
        except BrainlakeError as error:
            yield Odd(measure, None, (path,), str(error))
            continue
        inside = tree.beside(path, f"{mask}.nii.gz") or tree.beside(path, f"{mask}.nii")
        yield from (ScanOf(measure, scan) for scan in stack_scans(path, tree.ids, inside))
