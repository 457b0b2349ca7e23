// A SoapySDR device with two channels. Channel k of sample n holds (n, k).
// Arguments: timed=0 takes away its clock; fail_at=N ends the stream with an error at sample N, once.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <complex>
#include <thread>

namespace {
bool has_failed = false;

class Device : public SoapySDR::Device {
  public:
    explicit Device(SoapySDR::Kwargs given) : timed(given["timed"] != "0"), fail_at(std::atol(given["fail_at"].c_str())) {}
    size_t getNumChannels(int) const override { return 2; }
    void setSampleRate(int, size_t, double value) override { rate = value; }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double value, const SoapySDR::Kwargs &) override { frequency = value; }
    double getFrequency(int, size_t) const override { return frequency; }
    bool hasHardwareTime(const std::string &) const override { return timed; }
    long long getHardwareTime(const std::string &) const override { return 5000; }
    SoapySDR::Stream *setupStream(int, const std::string &format, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        if (format != "CF32" || channels.size() != 2) throw std::runtime_error("both channels must be in one stream");
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    int activateStream(SoapySDR::Stream *, int flags, long long time_ns, size_t) override {
        start_ns = time_ns;
        return timed && !((flags & SOAPY_SDR_HAS_TIME) && time_ns > 5000) ? SOAPY_SDR_TIME_ERROR : 0;
    }
    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns, long) override {
        std::this_thread::sleep_for(std::chrono::microseconds(200));
        ++reads;
        if (fail_at && next >= fail_at && !has_failed) return has_failed = true, SOAPY_SDR_STREAM_ERROR;
        if (reads % 7 == 1) return SOAPY_SDR_TIMEOUT;
        if (reads % 25 == 0) return next += 123, SOAPY_SDR_OVERFLOW;
        const size_t count = std::min<size_t>(wanted, 1 + reads * 37 % 90);
        for (size_t k = 0; k < 2; ++k)
            for (size_t n = 0; n < count; ++n) static_cast<std::complex<float> *>(buffers[k])[n] = {float(next + n), float(k)};
        flags = timed ? SOAPY_SDR_HAS_TIME : 0;
        time_ns = start_ns + static_cast<long long>(next * 1e9 / rate);
        next += count;
        return count;
    }

  private:
    bool timed;
    long fail_at, next = 0, reads = 0;
    long long start_ns = 0;
    double rate = 1, frequency = 0;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &given) { return {given}; }
SoapySDR::Device *make(const SoapySDR::Kwargs &given) { return new Device(given); }
SoapySDR::Registry registration("radartest", &find, &make, SOAPY_SDR_ABI_VERSION);
}  // namespace
