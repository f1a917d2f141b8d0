// A heater and a thermometer as a rig for hopsight's serial source.
//
// Ten times a second it prints its step number and the temperature, as in "17,23.46". Each line that it
// is sent holds the heater's power, in percent. It has been compiled and run on a PC, but not on a board.

const int SENSOR_PIN = A0;  // an LM35, which gives 10 mV per degree Celsius
const int HEATER_PIN = 9;   // a PWM pin, at the gate of the heater's transistor
const uint32_t PERIOD_MS = 100;     // plant.period
const uint32_t WATCHDOG_MS = 1000;  // with no input for this long, the heater is switched off

uint32_t step = 0;
uint32_t dueAt = 0;
uint32_t inputAt = 0;

void setHeater(float percent) {
  analogWrite(HEATER_PIN, (int)(constrain(percent, 0.0f, 100.0f) * 2.55f + 0.5f));
}

void takeInput() {
  float percent = Serial.parseFloat(SKIP_NONE);
  char end = 0;
  Serial.readBytes(&end, 1);
  if (end == '\n') {
    setHeater(percent);
    inputAt = millis();
  } else {
    Serial.find('\n');  // a damaged line, which is left out
  }
}

void sendSample() {
  Serial.print(step);
  Serial.print(',');
  Serial.println(analogRead(SENSOR_PIN) * (500.0 / 1024), 2);
}

void setup() {
  pinMode(HEATER_PIN, OUTPUT);
  setHeater(0);
  Serial.begin(115200);
  Serial.setTimeout(20);
  dueAt = millis();
}

void loop() {
  if (Serial.available() > 0) takeInput();
  if (millis() - inputAt > WATCHDOG_MS) setHeater(0);
  // Steps are due at fixed times, so that the time spent on each does not add up.
  if ((int32_t)(millis() - dueAt) >= 0) {
    sendSample();
    step++;
    dueAt += PERIOD_MS;
  }
}
