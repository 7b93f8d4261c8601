"""Fixtures that several test files use."""

import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from google.protobuf import descriptor_pb2, message_factory

from banks import Bank
from programs import run


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def new_bank(cleanup, tmp_path_factory):
    """Makes banks, whose branches end with the test."""

    def make(size, tls=False):
        return cleanup.enter_context(Bank(tmp_path_factory.mktemp("bank"), size, tls))

    return make


@pytest.fixture(scope="session")
def course(tmp_path_factory):
    """What protoc makes of course.proto.

    Its names are also those of bank.proto, so its classes get a descriptor pool of their own.
    """
    compiled = tmp_path_factory.mktemp("course") / "descriptors"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{Path(__file__).parent}"]
    run([*protoc, f"--descriptor_set_out={compiled}", "course.proto"])
    (file,) = descriptor_pb2.FileDescriptorSet.FromString(compiled.read_bytes()).file
    classes = message_factory.GetMessages([file])
    (service,) = file.service
    (method,) = service.method
    return SimpleNamespace(
        service=f"{file.package}.{service.name}",
        method=method.name,
        Request=classes[method.input_type.lstrip(".")],
        Reply=classes[method.output_type.lstrip(".")],
    )
