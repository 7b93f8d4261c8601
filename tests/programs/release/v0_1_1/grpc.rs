//! Every call, field and enum value of the released `bank.proto`.

use prost::Message;
use prost_types::FileDescriptorProto;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

/// The file that a running branch describes its service with.
async fn reflect(address: &str) -> FileDescriptorProto {
    let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{address}")).unwrap();
    let mut client = ServerReflectionClient::new(endpoint.connect().await.unwrap());
    let service =
        MessageRequest::FileContainingSymbol("client_centric_consistency.BankSystem".into());
    let request = ServerReflectionRequest { message_request: Some(service), host: String::new() };
    let mut replies = client.server_reflection_info(tokio_stream::once(request)).await.unwrap();
    match replies.get_mut().message().await.unwrap().unwrap().message_response.unwrap() {
        MessageResponse::FileDescriptorResponse(files) => {
            FileDescriptorProto::decode(&files.file_descriptor_proto[0][..]).unwrap()
        }
        other => panic!("{other:?}"),
    }
}

/// A line for each thing that a client's generated code depends on.
fn list(file: &FileDescriptorProto) -> Vec<String> {
    let short = |name: &str| name.replace(&format!(".{}.", file.package()), "");
    let mut lines = Vec::new();
    for (service, call) in
        file.service.iter().flat_map(|it| it.method.iter().map(move |call| (it, call)))
    {
        let end =
            |is_stream, name| format!("{}{}", if is_stream { "stream " } else { "" }, short(name));
        let request = end(call.client_streaming(), call.input_type());
        let reply = end(call.server_streaming(), call.output_type());
        lines.push(format!("{}/{}({request}) returns ({reply})", service.name(), call.name()));
    }
    for message in &file.message_type {
        for field in &message.field {
            let label = match field.label() {
                prost_types::field_descriptor_proto::Label::Repeated => "repeated ",
                _ if field.proto3_optional() => "optional ",
                _ => "",
            };
            let scalar = || field.r#type().as_str_name()["TYPE_".len()..].to_lowercase();
            let kind = field.type_name.as_deref().map_or_else(scalar, short);
            lines.push(format!(
                "{}.{} = {}: {label}{kind}",
                message.name(),
                field.name(),
                field.number()
            ));
        }
    }
    for choice in &file.enum_type {
        let values = choice.value.iter();
        lines.extend(values.map(|it| format!("{}.{} = {}", choice.name(), it.name(), it.number())));
    }
    lines
}

#[tokio::test]
async fn a_branch_serves_every_released_call_and_field() {
    let bank = session_bank::Bank::builder().branches(1).start().await.unwrap();
    let served = list(&reflect(&bank.addresses()[&session_bank::BranchId(1)]).await);
    let released = std::fs::read_to_string(super::fixtures().join("grpc.txt")).unwrap();
    let (kept, gone): (Vec<_>, Vec<_>) =
        released.lines().partition(|line| served.iter().any(|it| it == line));
    assert!(gone.is_empty() && kept.len() > 100, "gone or changed: {gone:#?}");
    bank.stop().await.unwrap();
}
