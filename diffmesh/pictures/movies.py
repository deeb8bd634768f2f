"""GIF and MP4 files, written frame by frame so that memory does not grow with their length."""

import contextlib
import itertools
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from diffmesh.checks import require_number
from diffmesh.files import PathLike, atomic_write, require_writable
from diffmesh.pictures.marks import COLOURS
from diffmesh.pictures.picture import DIVERGING, GLOSS, SEQUENTIAL, SHADE

_UNCHANGED = 255  # the palette's transparent entry
_TOLERANCE = 10  # in RGB: a pixel of a GIF may stay as it is while it is this near its colour
_FACINGS = (0.2, 0.45, 0.83)  # of a box's three visible sides, to the lamp


def require_animation_path(path: PathLike) -> Path:
    """Refuse a path that no animation can be written to. Call it before long work starts."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise ValueError(f"cannot write {path}: an animation's name must end in .gif or .mp4")
    if suffix == ".mp4" and _ffmpeg() is None:
        raise ValueError(
            f"cannot write {path}: MP4 needs ffmpeg; pip install imageio-ffmpeg, or write a .gif"
        )
    return require_writable(path)


def write_movie(
    images: Iterable[np.ndarray], path: PathLike, fps: float, *, lit: bool = False
) -> None:
    """Write (height, width, 3) uint8 images, at least one; `lit` ones show a mesh in space."""
    path = require_animation_path(path)
    if not 0.01 <= require_number("fps", fps) <= (50 if path.suffix.lower() == ".gif" else 240):
        raise ValueError(f"fps must be from 0.01 to 50 for a GIF, or to 240 for an MP4; got {fps}")
    with atomic_write(path) as partial:
        if path.suffix.lower() == ".gif":
            _write_gif(images, partial, fps, _Palette(lit))
        else:
            _write_mp4(iter(images), partial, fps)


def _ffmpeg() -> str | None:
    try:
        import imageio_ffmpeg

        return imageio_ffmpeg.get_ffmpeg_exe()
    except (ImportError, RuntimeError):
        return shutil.which("ffmpeg")


def _write_mp4(images: Iterator[np.ndarray], path: Path, fps: float) -> None:
    first = next(images)
    command = (
        f"-loglevel fatal -f rawvideo -pix_fmt rgb24 -s {first.shape[1]}x{first.shape[0]} -r {fps}"
        " -i - -vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -pix_fmt yuv420p -crf 18"
        " -movflags +faststart"
    )
    with subprocess.Popen(
        [str(_ffmpeg()), *command.split(), path.resolve()],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as encoder:
        assert encoder.stdin
        with contextlib.suppress(BrokenPipeError):  # its own message, below, says why
            for image in itertools.chain([first], images):
                encoder.stdin.write(image.tobytes())
        complaint = encoder.communicate()[1].decode(errors="replace")
    if encoder.returncode:
        raise OSError(f"ffmpeg ended with status {encoder.returncode}: {complaint.strip()}")


def _write_gif(images: Iterable[np.ndarray], path: Path, fps: float, palette: "_Palette") -> None:
    """One palette serves every frame, so a temperature keeps its colour and nothing flickers."""
    from PIL import GifImagePlugin, Image

    shown = None
    with path.open("wb") as file:
        for number, image in enumerate(images):
            indices = palette.index(image)
            kept = False if shown is None else _long_runs(palette.alike[indices, shown])
            changes = np.where(kept, _UNCHANGED, indices)
            frame = Image.fromarray(changes.astype(np.uint8))
            frame.putpalette(palette.colours.tobytes())
            if shown is None:
                file.writelines(GifImagePlugin.getheader(frame, info={"loop": 0})[0])
            # A GIF counts hundredths of a second; rounding the running total keeps the rate.
            duration = 10 * (round(100 * (number + 1) / fps) - round(100 * number / fps))
            file.writelines(
                GifImagePlugin.getdata(
                    frame, duration=duration, disposal=1, transparency=_UNCHANGED
                )
            )
            shown = indices if shown is None else np.where(kept, shown, indices)
        file.write(b";")


def _long_runs(mask: np.ndarray) -> np.ndarray:
    """`mask` without its short runs, which would cost more to encode than they save."""
    lengths = np.diff(np.flatnonzero(np.r_[True, np.diff(mask.ravel()), True]))
    return mask & (lengths >= 16).repeat(lengths).reshape(mask.shape)


class _Palette:
    """The colour maps, the marks' colours and greys; a colour's nearest is looked up only once."""

    def __init__(self, lit: bool) -> None:
        from matplotlib import colormaps
        from scipy.spatial import KDTree

        def ramp(name: str, count: int) -> np.ndarray:
            return colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]

        ink, white, *accents = np.array(COLOURS)
        parts = [np.array(accents), np.linspace(ink, white, 16)]
        if lit:  # in space, every colour comes in several shades
            maps = np.concatenate([ramp(SEQUENTIAL, 44), ramp(DIVERGING, 25)])
            parts += [maps * (1 - SHADE + SHADE * f) + 255 * GLOSS * f for f in _FACINGS]
        else:
            parts += [ramp(SEQUENTIAL, 64), ramp(DIVERGING, 41)]
        parts += [np.linspace(accent, end, 5)[1:-1] for accent in accents for end in (ink, white)]
        used = np.concatenate(parts).round().clip(0, 255).astype(np.uint8)
        self.colours = np.pad(used, ((0, 256 - len(used)), (0, 0)))
        self.alike = np.linalg.norm(used[:, None].astype(float) - used, axis=2) <= _TOLERANCE
        self._tree = KDTree(used)
        self._known = np.full(1 << 24, _UNCHANGED, np.uint8)

    def index(self, image: np.ndarray) -> np.ndarray:
        red, green, blue = np.moveaxis(image, -1, 0).astype(np.int32)
        codes = red << 16 | green << 8 | blue
        new = np.unique(codes[self._known[codes] == _UNCHANGED])
        self._known[new] = self._tree.query(np.c_[new >> 16, new >> 8 & 255, new & 255])[1]
        return self._known[codes]
