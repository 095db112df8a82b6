#include "apps/spliced_socket.hpp"

#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "wire/check.hpp"

namespace syngate::apps {

void IoVector::add(Bytes piece) {
  SYNGATE_CHECK(count_ < pieces_.size());
  pieces_[count_++] = {const_cast<std::uint8_t*>(piece.data()), piece.size()};
  bytes_ += piece.size();
}

ssize_t SplicedSocket::send(IoVector& data) {
  const msghdr message{.msg_iov = data.pieces_.data(), .msg_iovlen = data.count_};
  const ssize_t result = data.count_ == 1
                             ? ::send(fd(), data.pieces_[0].iov_base, data.bytes_, MSG_NOSIGNAL)
                             : sendmsg(fd(), &message, MSG_NOSIGNAL);
  used_ |= result > 0;
  return result;
}

ssize_t SplicedSocket::receive(IoVector& room) {
  msghdr message{.msg_iov = room.pieces_.data(), .msg_iovlen = room.count_};
  const ssize_t result = room.count_ == 1 ? recv(fd(), room.pieces_[0].iov_base, room.bytes_, 0)
                                          : recvmsg(fd(), &message, 0);
  used_ |= result > 0;
  return result;
}

bool SplicedSocket::connected() const {
  sockaddr_storage peer;
  socklen_t size = sizeof peer;
  return used_ || getpeername(fd(), reinterpret_cast<sockaddr*>(&peer), &size) == 0;
}

bool SplicedSocket::hung_up() const {
  pollfd state{.fd = fd()};
  return poll(&state, 1, 0) == 1 && (state.revents & POLLHUP) != 0;
}

std::size_t SplicedSocket::queued() const {
  int bytes = 0;
  if (used_) ioctl(fd(), SIOCOUTQ, &bytes);
  return static_cast<std::size_t>(bytes);
}

int SplicedSocket::take_pending_error() const {
  int code = 0;
  socklen_t size = sizeof code;
  getsockopt(fd(), SOL_SOCKET, SO_ERROR, &code, &size);
  return code;
}

}  // namespace syngate::apps
