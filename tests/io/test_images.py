import io
import struct
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from pgm_torch import InputError, jigsaw
from pgm_torch.io import images

COLOURS = (
    np.array([[[200, 30, 40], [20, 180, 90]], [[10, 60, 220], [250, 250, 250]]], np.uint8).repeat(16, 0).repeat(24, 1)
)
PICTURE = Image.fromarray(COLOURS)


def encoded(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("images") / "Фото 猫.JpG"

    def through_a_file(content):
        path.write_bytes(content)
        return jigsaw.read_image(path).permute(1, 2, 0).numpy().astype(int)

    return through_a_file


SAMPLES = [encoded(PICTURE, kind, lossless=True) for kind in ("PNG", "WEBP", "TIFF", "BMP", "GIF")]
SAMPLES += [encoded(PICTURE.quantize(4), "PNG"), encoded(PICTURE.convert("CMYK"), "JPEG", quality=100)]
SAMPLES += [encoded(PICTURE, "JPEG", quality=100, subsampling=0, progressive=True)]


@pytest.mark.parametrize("index", range(len(SAMPLES)))
def test_formats(index, read):
    assert abs(read(SAMPLES[index]) - COLOURS).max() <= 3


def test_exif_orientation(read):
    exif = Image.Exif()
    exif[0x0112] = 6
    assert abs(read(encoded(PICTURE, "JPEG", quality=100, subsampling=0, exif=exif)) - np.rot90(COLOURS, -1)).max() <= 3


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_deep_grey_is_scaled(kind, read):
    grey = Image.fromarray(np.array([[0, 257, 32896, 65535]], np.uint16))
    assert read(encoded(grey, kind))[0, :, 1].tolist() == [0, 1, 128, 255]


def test_transparency_shows_white(read):
    image = Image.fromarray(np.array([[[0, 0, 0, 0], [0, 0, 0, 128], [9, 9, 9, 255]]], np.uint8))
    for each in (image, image.convert("LA")):
        assert read(encoded(each, "PNG"))[0, :, 0].tolist() == [255, 127, 9]
    assert read(encoded(Image.new("P", (1, 1)), "GIF", transparency=0)).tolist() == [[[255] * 3]]


def test_a_colour_profile_is_applied(read):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"temp").replace(b"bXYZ", b"rXYZ").replace(b"temp", b"bXYZ")
    assert "sRGB" in ImageCms.getProfileDescription(io.BytesIO(swapped))  # As phones name Display P3.
    assert (read(encoded(PICTURE, "PNG", icc_profile=profile)) == COLOURS).all()
    assert abs(read(encoded(PICTURE, "PNG", icc_profile=swapped)) - COLOURS[..., ::-1]).max() <= 3
    assert (read(encoded(PICTURE, "PNG", icc_profile=b"junk")) == COLOURS).all()


def test_unreadable_images(read, monkeypatch):
    for content, message in (
        (b"hello", "not an image"),
        (SAMPLES[0][:-40], "truncated"),
        (SAMPLES[-1][:-60], "truncated"),
    ):
        with pytest.raises(InputError, match=message):
            read(content)
    monkeypatch.setattr(images, "MAX_PIXELS", 1000)
    with pytest.raises(InputError, match="limit is 1,000 pixels"):
        read(SAMPLES[0])


@given(st.data())
def test_mangled_images_raise_only_input_errors(read, mangle, data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(images, "MAX_PIXELS", 10**6)
        try:
            assert read(mangle(data, data.draw(st.sampled_from(SAMPLES)))).shape[2] == 3
        except InputError as error:
            assert "猫" in str(error)


def test_a_mistyped_tag_does_not_spoil_the_turn(read):
    tags = struct.pack("<HHII", 0x0112, 3, 1, 6) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")  # Resolution as text.
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
    assert abs(read(encoded(PICTURE, "JPEG", quality=100, subsampling=0, exif=exif)) - np.rot90(COLOURS, -1)).max() <= 3


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_as_pillow_shows_it(kind, orientation, read):
    exif = Image.Exif()
    exif[0x0112] = orientation
    content = encoded(PICTURE, kind, exif=exif)
    assert (read(content) == np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(content))))).all()


def test_heic(read, monkeypatch):
    file = io.BytesIO()
    pytest.importorskip("pillow_heif").from_pillow(PICTURE).save(file, quality=-1, chroma=444)
    assert abs(read(file.getvalue()) - COLOURS).max() <= 3
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match="pip install pillow-heif"):
        read(file.getvalue())


@pytest.mark.parametrize("limit", [10**6, 100])
def test_threads_leave_warnings_and_pillows_limit_alone(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", limit)
    PICTURE.save(tmp_path / "a.png")
    filters = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert {each.shape for each in pool.map(jigsaw.read_image, [tmp_path / "a.png"] * 400)} == {(3, 32, 48)}
    assert warnings.filters == filters and limit == Image.MAX_IMAGE_PIXELS
