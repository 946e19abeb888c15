import tracemalloc

import numpy as np
import torch

from forestseg.io import Stream, read, stream
from tests.io.files import las_file, ply_bytes, points


def test_laz_is_unpacked_once_and_again_only_if_the_copy_was_cut_short(tmp_path, monkeypatch):
    path = las_file(tmp_path / "a.laz", points(30), intensity=list(range(30)))
    whole, unpacked, las_chunks = read(path), [], stream.las_chunks
    monkeypatch.setattr(stream, "las_chunks", lambda *given: unpacked.append(given) or las_chunks(*given))

    def assert_streams_whole():
        chunks = list(Stream(path, tmp_path).chunks(8))
        assert torch.cat([chunk.xyz for chunk in chunks]).equal(whole.xyz)
        assert torch.cat([chunk.fields["intensity"] for chunk in chunks]).tolist() == list(range(30))

    assert_streams_whole()
    assert_streams_whole()
    assert len(unpacked) == 1
    (copy,) = tmp_path.glob("input-*")
    copy.write_bytes(copy.read_bytes()[:300])
    assert_streams_whole()
    assert len(unpacked) == 2


def test_other_formats_are_in_memory_one_file_at_a_time(tmp_path):
    paths = [tmp_path / f"{number}.ply" for number in range(12)]
    for number, path in enumerate(paths):
        path.write_bytes(ply_bytes(points(40_000, number).round(1)))
    whole = read(paths).xyz

    def peak_bytes(scratch):
        tracemalloc.start()
        try:
            streamed = Stream(paths, scratch)
            assert torch.cat([chunk.xyz for chunk in streamed.chunks(30_000)]).equal(whole)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(None) - peak_bytes(tmp_path) > 0.8 * sum(path.stat().st_size for path in paths)


def test_reading_stops_at_the_file_that_passes_the_limit(tmp_path):
    np.save(tmp_path / "a.npy", points(30))
    paths = [tmp_path / "a.npy", las_file(tmp_path / "b.laz", points(20, 1))]
    assert stream.read_up_to(50, paths).xyz.equal(read(paths).xyz)
    (tmp_path / "c.txt").write_text("reading this would fail")
    assert stream.read_up_to(49, [*paths, tmp_path / "c.txt"]) is None
