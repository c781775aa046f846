"""What released clients rely on. Lines are added to wire_contract.txt, and never changed."""

from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet

from support.programs import ROOT, run

PROTO = "cans/v1/orthogonalizer.proto"
SOURCE = (ROOT / "proto" / PROTO).read_text()
RELEASED = Path(__file__).with_name("wire_contract.txt")


def contract(source, folder):
    (folder / "a.proto").write_text(source)
    run("protoc", "-I", folder, "-o", folder / "a.set", "a.proto")
    (file,) = FileDescriptorSet.FromString((folder / "a.set").read_bytes()).file
    lines = set()
    for service in file.service:
        for rpc in service.method:
            takes, gives = "stream " * rpc.client_streaming, "stream " * rpc.server_streaming
            name = f"{file.package}.{service.name}/{rpc.name}"
            lines.add(f"rpc {name}({takes}{rpc.input_type}) {gives}{rpc.output_type}")
    for enum in file.enum_type:
        lines.update(f"enum {enum.name}.{value.name} = {value.number}" for value in enum.value)
    for message in file.message_type:
        assert not [*message.nested_type, *message.enum_type], "nested types are not compared"
        for field in message.field:
            kind = field.type_name or FieldDescriptorProto.Type.Name(field.type)
            if field.label == field.LABEL_REPEATED:
                kind += " repeated"
            if field.HasField("oneof_index"):
                kind += f" in {message.oneof_decl[field.oneof_index].name}"
            lines.add(f"field {message.name}.{field.name} = {field.number} {kind}")
    return lines


def test_the_proto_breaks_no_released_client(tmp_path):
    released, current = set(RELEASED.read_text().splitlines()), contract(SOURCE, tmp_path)
    assert not released - current, "these have been removed or changed"
    assert not current - released, f"add these to {RELEASED.name}"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("bool project = 2;", "bool project = 9;"),
        ("bool project = 2;", ""),
        ("optional double step_size", "double step_size"),
        ("double scale = 3", "float scale = 3"),
        ("DTYPE_F64 = 4", "DTYPE_F64 = 5"),
        ("returns (stream ProcessResponse)", "returns (ProcessResponse)"),
    ],
)
def test_a_breaking_change_is_noticed(old, new, tmp_path):
    assert set(RELEASED.read_text().splitlines()) - contract(SOURCE.replace(old, new), tmp_path)


def test_the_python_messages_are_up_to_date(tmp_path):
    run("protoc", "-I", ROOT / "proto", "--python_out", tmp_path, "--pyi_out", tmp_path, PROTO)
    for name in ("orthogonalizer_pb2.py", "orthogonalizer_pb2.pyi"):
        shipped = ROOT / "client/python/src/cans_client/_proto" / name
        assert shipped.read_text() == (tmp_path / "cans/v1" / name).read_text(), "use ./run stubs"
