/* A nonlinear inverted pendulum on a cart, which talks UDP as a real rig would.
 *
 *     cc -O2 -o rig rig.c -lm
 *     ./rig [[HOST:]PORT [STEPS [SPEED]]]       by default 127.0.0.1:5005, 500 steps, real time
 *
 * Each step it sends {step number, cart position, pole angle} and gets {force}, all as little-endian
 * float64. Its own time stands still until the reply comes, so a busy machine slows it down but does
 * not topple it. Exit status: 0 it stood, 1 it fell, 2 it could not run.
 */
#define _POSIX_C_SOURCE 200809L

#include <math.h>
#include <netdb.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define PI 3.14159265358979323846

static const double PERIOD = 0.02;                                 /* s */
static const double CART = 1.0, BOB = 0.2, POLE = 1.0, G = 9.81;   /* kg, kg, m, m/s² */
static const double FRICTION = 0.1, STRONGEST = 20.0;              /* N s/m, N */
static const double POSITION_NOISE = 0.002, ANGLE_NOISE = 0.002;   /* m, rad */
static const double FORCE_NOISE = 0.1;                             /* N */
static const double FIRST_ANGLE = 0.1, FALLEN = PI / 2;            /* rad */
static const double FIRST_WAIT = 60.0, LATER_WAIT = 10.0;          /* s */

enum { POSITION, SPEED, ANGLE, RATE, STATES };

static void slope(const double *x, double force, double *dx) {
    double s = sin(x[ANGLE]), c = cos(x[ANGLE]);
    double push = force - FRICTION * x[SPEED] + BOB * s * (POLE * x[RATE] * x[RATE] - G * c);
    dx[POSITION] = x[SPEED];
    dx[SPEED] = push / (CART + BOB * s * s);
    dx[ANGLE] = x[RATE];
    dx[RATE] = (G * s - c * dx[SPEED]) / POLE;
}

/* One period of the classical Runge-Kutta method. */
static void integrate(double *x, double force) {
    static const double reach[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    double dx[STATES] = {0}, sum[STATES] = {0}, trial[STATES];
    for (int stage = 0; stage < 4; stage++) {
        for (int i = 0; i < STATES; i++) trial[i] = x[i] + reach[stage] * PERIOD * dx[i];
        slope(trial, force, dx);
        for (int i = 0; i < STATES; i++) sum[i] += weight[stage] * dx[i];
    }
    for (int i = 0; i < STATES; i++) x[i] += PERIOD * sum[i] / 6;
}

/* Its own generator, so that the noise is the same on every system. */
static double uniform(void) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return ((double)(state >> 12) + 0.5) / 4503599627370496.0;
}

static double gaussian(void) {
    double radius = sqrt(-2 * log(uniform()));
    return radius * cos(2 * PI * uniform());
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + 1e-9 * (double)t.tv_nsec;
}

static void sleep_until(double moment) {
    double left = moment - now();
    struct timespec t = {(time_t)left, (long)(1e9 * (left - floor(left)))};
    if (left > 0) nanosleep(&t, NULL);
}

static int connect_to(char *address) {
    struct addrinfo wanted = {.ai_family = AF_INET, .ai_socktype = SOCK_DGRAM}, *found;
    char *colon = strrchr(address, ':');
    if (colon) *colon = '\0';
    if (getaddrinfo(colon ? address : "127.0.0.1", colon ? colon + 1 : address, &wanted, &found)) return -1;
    int link = socket(found->ai_family, found->ai_socktype, 0);
    if (link >= 0 && connect(link, found->ai_addr, found->ai_addrlen)) link = -1;
    freeaddrinfo(found);
    return link;
}

/* Waits until that moment for a reply, and keeps the newest of all that have come. */
static int receive(int link, double until, double *force) {
    struct pollfd waiting = {.fd = link, .events = POLLIN};
    int answered = 0;
    while (poll(&waiting, 1, answered ? 0 : (int)fmax(0, 1000 * (until - now()))) > 0) {
        double reply[2];
        if (recv(link, reply, sizeof reply, 0) == sizeof *reply && isfinite(*reply)) {
            *force = fmax(-STRONGEST, fmin(STRONGEST, *reply));
            answered = 1;
        }
    }
    return answered;
}

/* Repeats the sample until it is answered. By its step number, a repeat is known for one. */
static int exchange(int link, const double *sample, size_t size, double patience, double *force) {
    receive(link, 0, force); /* what came unasked is not the answer to this sample */
    for (double end = now() + patience; now() < end;) {
        send(link, sample, size, 0);
        if (receive(link, now() + 0.25, force)) return 1;
    }
    return 0;
}

int main(int count, char **arguments) {
    char usual[] = "5005";
    long steps = count > 2 ? atol(arguments[2]) : 500;
    double speed = count > 3 ? atof(arguments[3]) : 1;
    int link = connect_to(count > 1 ? arguments[1] : usual);
    if (link < 0 || steps < 1 || !(speed > 0) || count > 4) {
        fprintf(stderr, "usage: %s [[HOST:]PORT [STEPS [SPEED]]]\n", arguments[0]);
        return 2;
    }

    double x[STATES] = {[ANGLE] = FIRST_ANGLE}, force = 0, fell_at = 0;
    long step;
    for (step = 0; step < steps; step++) {
        double sample[3] = {(double)step, x[POSITION], x[ANGLE]}, began = now();
        sample[1] += POSITION_NOISE * gaussian();
        sample[2] += ANGLE_NOISE * gaussian();
        if (!exchange(link, sample, sizeof sample, step ? LATER_WAIT : FIRST_WAIT, &force)) break;
        /* Once fallen it lies still, and goes on sending so that the run comes to its end. */
        if (!fell_at) integrate(x, force + FORCE_NOISE * gaussian());
        if (!fell_at && fabs(x[ANGLE]) > FALLEN) fell_at = (double)(step + 1) * PERIOD;
        sleep_until(began + PERIOD / speed);
    }

    if (fell_at) {
        printf("The pendulum fell after %.2f s.\n", fell_at);
        return 1;
    }
    if (step < steps) {
        fprintf(stderr, "No reply to step %ld. Is hopsight running, and listening on that port?\n", step);
        return 2;
    }
    printf("The pendulum stood for %.2f s, and ended at %.3f rad and %.3f m.\n", (double)steps * PERIOD,
           x[ANGLE], x[POSITION]);
    return 0;
}
