// Runs an Arduino sketch on a PC: Serial is standard input and output, and the pins lead to a heater.
// The one argument says how many times faster than real time it runs.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <poll.h>
#include <random>
#include <unistd.h>

enum { A0 = 14, OUTPUT = 1, SKIP_NONE = 2 };
static double speed = 1, temperature = 20, power = 0;

static uint32_t millis() {
    static const auto start = std::chrono::steady_clock::now();
    return (uint32_t)(1000 * speed * std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
}

static float constrain(float value, float low, float high) { return std::min(std::max(value, low), high); }
static void pinMode(int, int) {}
static void analogWrite(int, int duty) { power = duty / 2.55; }

// Each reading moves the heater on by one period, so that a busy PC does not change the plant.
static int analogRead(int) {
    static std::mt19937 random(1);
    static std::normal_distribution<double> noise(0, 0.15);
    temperature += (1 - std::exp(-0.05 * 0.1)) * (20 + 0.4 * power - temperature);
    return (int)std::lround((temperature + noise(random)) * 1024 / 500);
}

static class {
    int next = -1;

    int peek(int milliseconds) {
        pollfd input = {0, POLLIN, 0};
        unsigned char byte;
        if (next < 0 && poll(&input, 1, milliseconds) > 0) {
            if (read(0, &byte, 1) != 1) exit(0);
            next = byte;
        }
        return next;
    }

    int take() {
        int byte = peek(100);
        next = -1;
        return byte;
    }

  public:
    void begin(long) {}
    void setTimeout(long) {}
    int available() { return peek(1) >= 0; }
    void readBytes(char *to, int) { *to = (char)take(); }
    void find(char wanted) { for (int byte = take(); byte >= 0 && byte != wanted;) byte = take(); }
    void print(uint32_t number) { printf("%u", number); }
    void print(char letter) { putchar(letter); }
    void println(double number, int decimals) { printf("%.*f\r\n", decimals, number), fflush(stdout); }

    // As on an 8-bit board, the digits are gathered in 32 bits, and there is no exponent.
    float parseFloat(int) {
        uint32_t digits = 0;
        int decimals = -1;
        float sign = peek(100) == '-' ? (take(), -1.0f) : 1.0f;
        for (int byte; (byte = peek(100)) == '.' || (byte >= '0' && byte <= '9'); take()) {
            if (byte != '.') digits = 10 * digits + (uint32_t)(byte - '0');
            if (byte == '.' || decimals >= 0) decimals++;
        }
        float value = sign * (float)(int32_t)digits * std::pow(0.1f, (float)std::max(decimals, 0));
        fprintf(stderr, "%.9g\n", value);
        return value;
    }
} Serial;

#include "heater.ino"

int main(int, char **arguments) {
    speed = atof(arguments[1]);
    for (setup();;) loop();
}
