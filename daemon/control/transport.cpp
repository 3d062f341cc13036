#include "control/transport.hpp"

#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/health_check_service_interface.h>
#include <sys/stat.h>

#include <limits>

#include "base/files.hpp"
#include "control/grpc_log.hpp"
#include "net/sockets.hpp"
#include "rlbpf/control.grpc.pb.h"

namespace rlbpf {
namespace {

constexpr int kMostMessageBytes = std::numeric_limits<int>::max();
// An error travels percent-encoded in a header, and clients refuse more than 8 KiB of those.
constexpr std::size_t kMostErrorBytes = 2500;
constexpr auto kLongestCall = std::chrono::minutes(2);

grpc::Status refuse_call(const std::string& error) {
  return {grpc::StatusCode::FAILED_PRECONDITION, error.substr(0, kMostErrorBytes)};
}

template <typename Reply>
grpc::Status deliver(Result<Reply> result, Reply& out) {
  if (!result) return refuse_call(result.error());
  out = std::move(*result);
  return grpc::Status::OK;
}

class GrpcServer final : public ControlServer, v1::Control::Service {
 public:
  explicit GrpcServer(ControlApi& api) : api_(api) {}
  ~GrpcServer() override {
    if (server_) server_->Shutdown(std::chrono::system_clock::now() + std::chrono::milliseconds(200));
  }

  bool listen(const std::string& socket) {
    grpc::EnableDefaultHealthCheckService(true);
    [[maybe_unused]] static const bool reflects =
        (grpc::reflection::InitProtoReflectionServerBuilderPlugin(), true);
    grpc::ServerBuilder builder;
    builder.AddListeningPort("unix:" + socket, grpc::InsecureServerCredentials());
    builder.SetMaxReceiveMessageSize(kMostMessageBytes);
    builder.RegisterService(this);
    server_ = builder.BuildAndStart();
    if (server_) server_->GetHealthCheckService()->SetServingStatus(v1::Control::service_full_name(), true);
    return server_ != nullptr;
  }

 private:
#define RLBPF_SERVE(name, reply)                                                                       \
  grpc::Status name(grpc::ServerContext*, const v1::name##Request* request, v1::reply* out) override { \
    return deliver(api_.call(*request), *out);                                                         \
  }
  RLBPF_CONTROL_CALLS(RLBPF_SERVE)

  grpc::Status Capture(grpc::ServerContext*, const v1::CaptureRequest* request,
                       grpc::ServerWriter<v1::CaptureBatch>* writer) override {
    // A write fails once the client has gone, however it went.
    const Result<> ended =
        api_.capture(*request, [&](const v1::CaptureBatch& batch) { return writer->Write(batch); });
    return ended ? grpc::Status::OK : refuse_call(ended.error());
  }

  ControlApi& api_;
  std::unique_ptr<grpc::Server> server_;
};

class GrpcClient final : public ControlApi {
 public:
  explicit GrpcClient(const std::string& socket) : socket_(socket) {
    grpc::ChannelArguments arguments;
    arguments.SetMaxReceiveMessageSize(kMostMessageBytes);
    arguments.SetString(GRPC_ARG_DEFAULT_AUTHORITY, "localhost");
    stub_ = v1::Control::NewStub(
        grpc::CreateCustomChannel("unix:" + socket, grpc::InsecureChannelCredentials(), arguments));
  }

#define RLBPF_FORWARD(name, reply)                                    \
  Result<v1::reply> call(const v1::name##Request& request) override { \
    return forward(&v1::Control::Stub::name, request);                \
  }
  RLBPF_CONTROL_CALLS(RLBPF_FORWARD)

  Result<> capture(const v1::CaptureRequest& request, const TakeBatch& take) override {
    grpc::ClientContext context;
    const auto reader = stub_->Capture(&context, request);
    bool wants_more = true;
    for (v1::CaptureBatch batch; reader->Read(&batch);) {
      if (!wants_more) continue;
      wants_more = take(batch);
      if (!wants_more) context.TryCancel();
    }
    const grpc::Status status = reader->Finish();
    if (status.ok() || !wants_more) return {};
    return explain(status);
  }

 private:
  template <typename Request, typename Reply>
  Result<Reply> forward(grpc::Status (v1::Control::Stub::*method)(grpc::ClientContext*, const Request&,
                                                                  Reply*),
                        const Request& request) {
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kLongestCall);
    Reply reply;
    const grpc::Status status = (*stub_.*method)(&context, request, &reply);
    if (status.ok()) return reply;
    return explain(status);
  }

  Failure explain(const grpc::Status& status) const {
    if (status.error_code() == grpc::StatusCode::FAILED_PRECONDITION) return Failure(status.error_message());
    if (status.error_code() == grpc::StatusCode::UNIMPLEMENTED)
      return fail("the daemon on {} is older than this command; restart it", socket_);
    return fail("the daemon on {} did not answer: {}; see its log, and 'rlbpf status' for what is in force",
                socket_, status.error_message());
  }

  std::string socket_;
  std::unique_ptr<v1::Control::Stub> stub_;
};

}  // namespace

Result<> ControlServer::check_vacant(const std::string& socket) {
  struct stat found{};
  if (lstat(socket.c_str(), &found) != 0) return {};
  if (!S_ISSOCK(found.st_mode)) return fail("{} exists and is not a socket; give another --control", socket);
  if (start_connecting(socket))
    return fail("a daemon is already running on {}; add --takeover to replace it, or give another --control",
                socket);
  return {};
}

Result<std::unique_ptr<ControlServer>> ControlServer::start(const std::string& socket, ControlApi& api) {
  redirect_grpc_log();
  RLBPF_CHECK(make_folders(parent_folder(socket), 0755));
  RLBPF_CHECK(check_vacant(socket));
  auto server = std::make_unique<GrpcServer>(api);
  if (!server->listen(socket) || chmod(socket.c_str(), 0660) != 0) {
    return fail(
        "cannot listen on {}; give --control a path of under 100 characters in a folder that this user may "
        "write",
        socket);
  }
  return server;
}

Result<std::unique_ptr<ControlApi>> connect_to_daemon(const std::string& socket) {
  // gRPC does not say why it could not connect.
  if (const auto probe = start_connecting(socket); !probe) {
    const char* advice =
        errno == EACCES
            ? "run this as root or as a member of the socket's group"
            : "start one with 'systemctl start rlbpf' or 'rlbpf run', or name its socket with --control";
    return fail("cannot reach a daemon on {}: {}; {}", socket, probe.error(), advice);
  }
  redirect_grpc_log();
  return std::make_unique<GrpcClient>(socket);
}

}  // namespace rlbpf
