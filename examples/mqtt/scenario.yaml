# Three thermometers that publish over MQTT when they like, one of them late and in bunches.
#
# sensors.py plays them, and starts mosquitto if it is installed. In this folder:
#
#   python sensors.py &
#   hopsight run scenario.yaml
#   mosquitto_sub -p 18830 -t hopsight/office      # meanwhile, to see the estimates
plant:
  time: continuous
  period: 0.1
  states: [t_hall, t_office, t_cellar]
  A: [[-1, 0.5, 0], [0.5, -1.5, 0.5], [0, 0.5, -1]]
  Q: 0.2
  y0: 20
  source:
    type: mqtt
    broker: 127.0.0.1:18830
    topics:
      hall/temperature: hall                            # a number
      zigbee/office: {temperature: office, ts: time}    # JSON, with its own time
      lora/cellar: {data.celsius: cellar, ts: time}
      # Only a simulation can say this. It lets hopsight measure its errors.
      truth: {x.0: true_t_hall, x.1: true_t_office, x.2: true_t_cellar, ts: time}

agents:
  hall: {measures: t_hall, R: 0.09}
  office:
    measures: t_office
    R: 0.09
    output: {type: mqtt, broker: "127.0.0.1:18830", topic: hopsight/office}
  cellar: {measures: t_cellar, R: 0.09}

network:
  topology: line

observer:
  window: 30    # steps. The cellar's readings come up to 2 s late

run:
  steps: 300
