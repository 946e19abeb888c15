import torch

from forestseg.io import Stream, read, stream
from tests.io.files import las_file, points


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
    (copy,) = tmp_path.glob("*.records")
    copy.write_bytes(copy.read_bytes()[:300])
    assert_streams_whole()
    assert len(unpacked) == 2
