// Writes what ndn-cxx's SegmentFetcher gets for a name. usage: segment_fetcher NAME fresh|any

#include <boost/asio/io_context.hpp>
#include <iostream>
#include <ndn-cxx/security/validator-null.hpp>
#include <ndn-cxx/util/segment-fetcher.hpp>

int main(int, char** arguments) {
  ndn::Face face;
  ndn::SegmentFetcher::Options options;
  options.probeLatestVersion = std::string(arguments[2]) == "fresh";
  auto fetcher = ndn::SegmentFetcher::start(face, ndn::Interest(arguments[1]),
                                            ndn::security::getAcceptAllValidator(), options);
  int status = 1;
  fetcher->onComplete.connect([&](ndn::ConstBufferPtr whole) {
    std::cout.write(whole->get<char>(), whole->size());
    status = 0;
    face.getIoContext().stop();
  });
  fetcher->onError.connect([](uint32_t, const std::string& cause) { std::cerr << cause << "\n"; });
  face.processEvents();
  return status;
}
