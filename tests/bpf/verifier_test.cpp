// Every BPF object loads on this kernel, with room to spare.
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fmt/core.h>
#include <gmock/gmock.h>

#include <filesystem>
#include <memory>

#include "dataplane/features.hpp"
#include "dataplane/object.hpp"
#include "net/files.hpp"
#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

/// BPF_COMPLEXITY_LIMIT_INSNS.
constexpr std::uint32_t verifier_limit = 1'000'000;

void load_and_measure(const std::string& name) {
  const std::string path = fmt::format("{}/{}.o", BPF_OBJECTS, name);
  const std::unique_ptr<bpf_object, void (*)(bpf_object*)> object(bpf_object__open(path.c_str()),
                                                                  bpf_object__close);
  const dataplane::LibbpfLog log;
  ASSERT_TRUE(object) << path;
  ASSERT_EQ(bpf_object__load(object.get()), 0) << name << ": " << log.cause();
  for (bpf_program* program = nullptr;
       (program = bpf_object__next_program(object.get(), program)) != nullptr;) {
    bpf_prog_info info{};
    __u32 size = sizeof info;
    ASSERT_EQ(bpf_obj_get_info_by_fd(bpf_program__fd(program), &info, &size), 0);
    fmt::print("verified {:>7} instructions of {} in {}\n", info.verified_insns,
               bpf_program__name(program), name);
    EXPECT_THAT(info.verified_insns,
                testing::AllOf(testing::Gt(0), testing::Le(verifier_limit / 4)));
  }
}

TEST(Verifier, AcceptsEveryProgramWithinAQuarterOfItsLimit) {
  unsigned objects = 0;
  for (const auto& source : std::filesystem::directory_iterator(BPF_SOURCES)) {
    if (source.path().extension() != ".c") continue;
    // Without the kernel function that this one calls, syngate loads its other build.
    if (source.path().stem() == "handoff.bpf" && !dataplane::takes_foreign_cookies()) continue;
    load_and_measure(source.path().stem());
    ++objects;
  }
  EXPECT_GT(objects, 0);
}

TEST(Verifier, ARejectionIsLastingAndGivesTheObjectionWithoutBlamingBtf) {
  // The stub's last two instructions set its result and return. Without the first it has none.
  std::string elf = net::read_file(BPF_OBJECTS "/tc_stub.bpf.o");
  const std::size_t exit = elf.find(std::string("\x95\0\0\0\0\0\0\0", 8));
  ASSERT_NE(exit, std::string::npos);
  elf[exit - 7] = BPF_REG_1;
  dataplane::BpfObject broken({reinterpret_cast<const std::uint8_t*>(elf.data()), elf.size()},
                              "a broken program");
  EXPECT_THAT([&] { broken.load(); },
              testing::ThrowsMessage<sys::Unsupported>(testing::AllOf(
                  testing::HasSubstr("R0 !read_ok"), testing::HasSubstr("a fault in syngate"),
                  testing::Not(testing::HasSubstr("BTF")))));
}

}  // namespace
}  // namespace syngate::gate_test
