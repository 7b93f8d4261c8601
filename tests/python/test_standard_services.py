"""Health and reflection, as tools such as grpcurl and Kubernetes use them."""

import os

import pytest
from bank_pb2 import BatchRequest, Operation, StatusRequest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from banks import error_of
from programs import PATIENCE, kill, start

SERVICE = "client_centric_consistency.BankSystem"


@pytest.mark.parametrize("service", ["", SERVICE])
def test_a_running_branch_is_healthy(new_bank, service):
    health = HealthStub(new_bank(1).start_all().channel(1))
    reply = health.Check(HealthCheckRequest(service=service), timeout=PATIENCE)
    assert reply.status == HealthCheckResponse.SERVING


def test_a_branch_is_not_healthy_while_its_disk_hangs(new_bank, cleanup):
    bank = new_bank(1)
    # Writing to a full pipe hangs as a disk does.
    pipe = bank.directory / "pipe"
    os.mkfifo(pipe)
    cleanup.enter_context(pipe.open("r+b", buffering=0))
    bank.start_all("--history", pipe)
    watch = HealthStub(bank.channel(1)).Watch(HealthCheckRequest(), timeout=PATIENCE)
    assert next(watch).status == HealthCheckResponse.SERVING

    large = BatchRequest(
        operations=[Operation(interface="set", key="k", value="v" * 1_000)] * 1_024
    )
    call = bank.stub(1).Batch.future(large, timeout=PATIENCE)
    assert next(watch).status == HealthCheckResponse.NOT_SERVING
    error = error_of(bank.stub(1).Status, StatusRequest())
    assert error.code() == StatusCode.UNAVAILABLE
    assert ("bank-state", "stalled") in error.trailing_metadata()

    cleanup.callback(kill, start(["cat", pipe], bank.directory / "history"))
    assert next(watch).status == HealthCheckResponse.SERVING
    assert len(call.result().answers) == len(large.operations)


def test_the_health_of_an_unknown_service_is_not_found(new_bank):
    health = HealthStub(new_bank(1).start_all().channel(1))
    assert error_of(health.Check, HealthCheckRequest(service="Mint")).code() == StatusCode.NOT_FOUND


def test_an_open_health_watch_does_not_keep_a_branch_from_stopping(new_bank):
    bank = new_bank(1).start_all()
    watch = HealthStub(bank.channel(1)).Watch(HealthCheckRequest())
    assert next(watch).status == HealthCheckResponse.SERVING
    bank.processes[1].terminate()
    assert bank.processes[1].wait(PATIENCE) == 0


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_lists_and_describes_the_bank(new_bank, version):
    bank = new_bank(1).start_all()
    # The two versions have the same messages, and grpcio ships only the older.
    reflect = bank.channel(1).stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
        ServerReflectionRequest.SerializeToString,
        ServerReflectionResponse.FromString,
    )
    questions = [
        ServerReflectionRequest(list_services=""),
        ServerReflectionRequest(file_containing_symbol=SERVICE),
    ]
    listed, described = reflect(iter(questions), timeout=PATIENCE)

    names = {service.name for service in listed.list_services_response.service}
    assert {SERVICE, "grpc.health.v1.Health"} <= names
    file = FileDescriptorProto.FromString(
        described.file_descriptor_response.file_descriptor_proto[0]
    )
    assert "MsgDelivery" in [method.name for method in file.service[0].method]
    (request,) = (message for message in file.message_type if message.name == "MsgDeliveryRequest")
    fields = [(field.number, field.name) for field in request.field]
    assert fields[:3] == [(1, "interface"), (2, "money"), (3, "writeSet")]
